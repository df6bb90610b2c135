"""Iterations against the penalty ρ, and error against iteration.

The paper's plain iteration on 500 problems: those of a real Z-step, and a synthetic matrix with
condition number 1e10. A problem is given at most 5,000 iterations.
"""

from typing import Any

import numpy as np

from experiments.data import Source
from experiments.figures import panels
from experiments.runner import Context, Result, Row
from experiments.workload import first_z_step
from hashing.qp import ProxBQP

_MOST_ITERATIONS = 5000
_VARIANTS = {"paper's ρ": ("paper", True), "our ρ": ("auto", True), "our defaults": ("auto", False)}


def _sweep(source: Source, case: str, mu: float, n_rows: int) -> Row:
    work = first_z_step(source, 32, n_rows)
    A, b, v = work.A, work.b, work.v
    if case != "Z-step":
        axes = np.linalg.eigh(A)[1]
        A = (axes * np.geomspace(1e-10, 1, 32)) @ axes.T
        b = np.random.default_rng(0).normal(0.5, 1, v.shape) @ A

    def iterations(solver: ProxBQP) -> float:
        return solver.solve(b, v, max_iter=_MOST_ITERATIONS, warn=False).n_iter.mean()

    exact = ProxBQP(A, mu).solve(b, v, tol=1e-12, max_iter=20_000).z
    solvers = {name: ProxBQP(A, mu, rho, plain=plain) for name, (rho, plain) in _VARIANTS.items()}
    ends = [solver.rho for solver in solvers.values()]
    rhos = np.geomspace(min(ends) / 30, max(ends) * 30, 25)
    errors: dict[str, list[float]] = {name: [] for name in solvers}
    for name, solver in solvers.items():
        result = None
        for _ in range(80):
            result = solver.solve(b, v, tol=0, max_iter=1, warm_start=result, warn=False)
            errors[name].append(abs(result.z - exact).max())
    return {
        "case": f"{case}, μ = {mu:g}",
        "rhos": rhos,
        "sweep": [iterations(ProxBQP(A, mu, rho, plain=True)) for rho in rhos],
        "marked": {name: (solver.rho, iterations(solver)) for name, solver in solvers.items()},
        "errors": errors,
    }


def run(context: Context) -> Result:
    source, n_rows = context.sources.named("fashion"), context.pick(500, 30)
    cases = [("Z-step", 0.01), ("Z-step", 1.0), ("condition 1e10", 0.01)]
    sweeps = context.grid(_sweep, [(source, *case, n_rows) for case in cases])
    table = [
        {
            "case": sweep["case"],
            **{name: count for name, (_, count) in sweep["marked"].items()},
            "best ρ of the sweep": min(sweep["sweep"]),
        }
        for sweep in sweeps
    ]
    return {"seeds": [0], "tables": {"Mean iterations": table}, "sweeps": sweeps}


def plot(result: Result, figure: Any) -> None:
    grid = panels(figure, 2, len(result["sweeps"]), (4.2, 3.1))
    for (counts, errors), sweep in zip(grid.T, result["sweeps"], strict=True):
        counts.loglog(sweep["rhos"], sweep["sweep"], color="grey")
        for name, point in sweep["marked"].items():
            counts.plot(*point, "o", label=name)
            errors.semilogy(range(1, 81), sweep["errors"][name], label=name)
        counts.set(title=sweep["case"], xlabel="ρ", ylabel="mean iterations")
        errors.set(xlabel="iteration", ylabel="largest error", ylim=(1e-11, 3))
    grid[0, 0].legend()
