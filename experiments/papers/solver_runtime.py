"""The solver's runtime, and per-problem against whole-batch stopping.

The paper solves N = 60,000 problems with D = 32 to high accuracy in about 1 s. Here they come
from the first Z-step on Fashion-MNIST, and every solver runs with tolerance 1e-5.
"""

from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, best_time
from experiments.workload import first_z_step, whole_batch_admm
from hashing.qp import solve_proxbqp

_MU = 0.01


def _measure(source: Source) -> Result:
    work = first_z_step(source, 32)
    exact, began = work.solution(_MU), perf_counter()
    steps = enumerate(whole_batch_admm(work, _MU), 1)
    count, z = next((count, z) for count, (z, change) in steps if change < 1e-5)
    rows = [("paper's iteration, NumPy, whole batch", perf_counter() - began, count, z)]
    counts = {}
    variants: dict[str, dict[str, Any]] = {
        "paper's iteration, per problem": {"plain": True, "rho": "paper"},
        "our defaults, per problem": {},
    }
    for name, options in variants.items():
        solve = partial(solve_proxbqp, work.A, work.b, work.v, _MU, **options)
        result = solve()
        rows.append((name, best_time(solve), result.n_iter.mean(), result.z))
        counts[name] = result.n_iter
    table = [
        {"solver": name, "seconds": seconds, "mean iterations": mean, "error": abs(z - exact).max()}
        for name, seconds, mean, z in rows
    ]
    stopping = [
        {"solver": name, "mean": n.mean(), "slowest": n.max(), "work saved": n.max() / n.mean()}
        for name, n in counts.items()
    ]
    tables = {f"{len(z):,} problems": table, "Iterations under the same stopping test": stopping}
    return {"tables": tables, "histograms": {name: np.bincount(n) for name, n in counts.items()}}


def run(context: Context) -> Result:
    return {"seeds": [0], **context.once(_measure, context.sources.named("fashion"))}


def plot(result: Result, figure: Any) -> None:
    times, spread = panels(figure, 1, 2, (5.6, 3.3))[0]
    rows = next(iter(result["tables"].values()))
    bars(times, [r["solver"] for r in rows], [r["seconds"] for r in rows], xlabel="seconds")
    for name, counts in result["histograms"].items():
        spread.stairs(counts, label=name, fill=True, alpha=0.6)
    spread.set(xlabel="iterations", ylabel="problems")
    spread.margins(y=0.25)
    spread.legend()
