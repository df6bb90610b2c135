"""Warm against cold starts, and whether low accuracy is enough before binarising.

Left: ADMM iterations over a 32-bit training run on Fashion-MNIST. Right: the binary objective of
the first Z-step against ADMM's tolerance, relative to the tightest one.
"""

from typing import Any

from experiments.data import Source
from experiments.figures import columns, panels
from experiments.runner import Context, Result, Row
from experiments.workload import first_z_step
from hashing import BinaryAutoencoder
from hashing.qp import solve_binary_lsq

_EXCESS = {"greedy": "% above, binarised", "admm": "% above, with bit flips"}


def _iterations(source: Source, warm: bool, tol: float) -> list[float]:
    model = BinaryAutoencoder(32, admm_warm_start=warm, admm_tol=tol, random_state=0)
    return [record["admm_iterations"] for record in model.fit(source.load()[0]).history_[1:]]


def _quality(source: Source) -> list[Row]:
    work, tolerances = first_z_step(source, 32, 10_000), [10, 1, 0.1, 1e-2, 1e-3, 1e-5, 1e-8]
    rows: list[Row] = [{"tolerance": tol} for tol in tolerances]
    for method, label in _EXCESS.items():
        results = [
            solve_binary_lsq(work.C, work.d, work.v, 0.01, method=method, tol=tol)
            for tol in tolerances
        ]
        for row, result in zip(rows, results, strict=True):
            row["iterations"] = result.relaxed and result.relaxed.n_iter.mean()
            row[label] = 100 * (result.objective.mean() / results[-1].objective.mean() - 1)
            if method == "admm":
                row["% same code"] = 100 * (result.x == results[-1].x).all(axis=1).mean()
    return rows


def run(context: Context) -> Result:
    source = context.sources.named("fashion")
    cells = [(source, warm, tol) for tol in (1e-2, 1e-5) for warm in (False, True)]
    names = [f"{'warm' if warm else 'cold'}, tol {tol:g}" for _, warm, tol in cells]
    steps = zip(*context.grid(_iterations, cells), strict=False)
    starts = [
        {"outer iteration": number, **dict(zip(names, counts, strict=True))}
        for number, counts in enumerate(steps, 1)
    ]
    tables = {"ADMM iterations": starts, "Tolerance": context.once(_quality, source)}
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    left, right = panels(figure, 1, 2, (5, 3.5))[0]
    starts, quality = result["tables"].values()
    columns(left, starts, "outer iteration", list(starts[0])[1:], ylabel="mean ADMM iterations")
    left.set_ylim(bottom=0)
    columns(right, quality, "tolerance", [*_EXCESS.values()], xscale="log", ylabel="% excess")
