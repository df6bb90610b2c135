"""Z-step methods: against exact enumeration at 16 bits, and against each other at 64 and 384.

Problems from the first Z-step after ITQ, with μ = 0.01 at 16 bits and μ = 0 beyond. The gap is the
excess of the mean objective over the best that any method finds for each problem, as a share of
what that gains over the encoder's own code.
"""

from functools import partial
from typing import Any

import numpy as np

from experiments.data import Source
from experiments.figures import bars, distinct, panels
from experiments.runner import Context, Result, Row, best_times
from experiments.workload import first_z_step
from hashing.qp import solve_binary_lsq

_METHODS: dict[str, dict[str, Any]] = {
    "rounding": {"method": "round"},
    "greedy": {"method": "greedy"},
    "bit flips (default)": {},
    "groups of 4": {"method": "groups", "group_size": 4},
    "groups of 8": {"method": "groups", "group_size": 8},
    "tabu, 64 steps": {"tabu_steps": 64},
    "tabu, 512 steps": {"tabu_steps": 512},
    "annealed": {"method": "anneal"},
    "exact": {"method": "exact"},
}
_ONLY_SHORT = ("greedy", "groups of 4", "exact")
_SHORT = 16


def _compare(source: Source, n_bits: int, n_rows: int) -> list[Row]:
    work = first_z_step(source, n_bits, n_rows)
    # Only the part of d within the decoder's range matters; the rest would just add time.
    basis, C = np.linalg.qr(work.C)
    d = work.d @ basis
    solve = partial(solve_binary_lsq, C, d, work.v, 0.01 if n_bits == _SHORT else 0, tol=1e-2)
    methods = {n: o for n, o in _METHODS.items() if n_bits == _SHORT or n not in _ONLY_SHORT}
    found = {name: solve(**options).objective for name, options in methods.items()}
    best = np.min(list(found.values()), axis=0)
    gain = (np.square(work.v @ C.T - d).sum(axis=1) / 2 - best).mean()
    times = best_times({name: partial(solve, **options) for name, options in methods.items()})
    return [
        {
            "method": name,
            "gap, %": 100 * (objective - best).mean() / gain,
            "best, %": 100 * np.isclose(objective, best).mean(),
            "µs per row": 1e6 * times[name] / len(best),
        }
        for name, objective in found.items()
    ]


def run(context: Context) -> Result:
    named = context.sources.named
    cells = [(named("fashion"), _SHORT, 10_000), (named("sift20k"), _SHORT, 10_000)]
    cells += [(named("fashion"), 64, context.pick(10_000, 200))]
    cells += [(named("wordnet"), context.pick(384, 80), context.pick(3000, 200))]
    tables = {f"{cell[0].name}, {cell[1]} bits": context.once(_compare, *cell) for cell in cells}
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    grid = panels(figure, len(result["tables"]), 2, (5, 2.6))
    for pair, (name, rows) in zip(grid, result["tables"].items(), strict=True):
        for axes, measure in zip(pair, ("gap, %", "µs per row"), strict=True):
            values = [row[measure] for row in rows]
            bars(axes, distinct(rows, "method"), values, xlabel=measure, title=name)
