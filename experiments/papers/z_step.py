"""Z-step methods against exact enumeration at 16 bits.

10,000 problems from the first Z-step, with μ = 0.01. The gap is the excess of the mean objective
over the optimum, as a share of what the optimum gains over the encoder's own code.
"""

from functools import partial
from typing import Any

import numpy as np

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time
from experiments.workload import first_z_step
from hashing.qp import solve_binary_lsq

_METHODS: dict[str, dict[str, Any]] = {
    "rounding": {"method": "round"},
    "greedy": {"method": "greedy"},
    "bit flips (default)": {},
    "groups of 4": {"method": "groups", "group_size": 4},
    "groups of 8": {"method": "groups", "group_size": 8},
    "tabu, 64 steps": {"tabu_steps": 64},
    "exact": {"method": "exact"},
}


def _compare(source: Source) -> list[Row]:
    work = first_z_step(source, 16, 10_000)
    # Only the part of d within the decoder's range matters; the rest would just add time.
    basis, C = np.linalg.qr(work.C)
    d = work.d @ basis
    solve = partial(solve_binary_lsq, C, d, work.v, 0.01, tol=1e-2)
    best = solve(method="exact").objective
    gain = (np.square(work.v @ C.T - d).sum(axis=1) / 2 - best).mean()
    return [
        {
            "method": name,
            "gap, %": 100 * (found - best).mean() / gain,
            "optimal, %": 100 * np.isclose(found, best).mean(),
            "µs per row": 1e6 * best_time(partial(solve, **options)) / len(best),
        }
        for name, options in _METHODS.items()
        for found in [solve(**options).objective]
    ]


def run(context: Context) -> Result:
    sources = dict.fromkeys(map(context.sources.named, ("fashion", "sift20k")))
    return {"seeds": [0], "tables": {s.name: context.once(_compare, s) for s in sources}}


def plot(result: Result, figure: Any) -> None:
    grid = panels(figure, len(result["tables"]), 2, (5, 2.8))
    for pair, (name, rows) in zip(grid, result["tables"].items(), strict=True):
        for axes, measure in zip(pair, ("gap, %", "µs per row"), strict=True):
            bars(axes, list(_METHODS), [row[measure] for row in rows], xlabel=measure, title=name)
