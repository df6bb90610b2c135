"""Solving a share of a batch: iterate, ask for proof, and go on with the problems that lack it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hashing.qp import active_set
from hashing.qp.equilibration import dense
from hashing.qp.forms import Form
from hashing.qp.inputs import Batch
from hashing.qp.iteration import Settings, State
from hashing.runtime.forks import cached_property

FINISH_LARGEST = 512  # the active-set method's steps cost D³
_FINISH_AFTER = 200  # ADMM iterations
_LONGEST_ROUND = 32

Iterations = Callable[[Batch, State, Settings], None]
"""Runs each problem from its start in the batch, until it settles or reaches its deadline."""


class LinearSolver(Protocol):
    def run(self, batch: Batch, state: State, settings: Settings) -> None:
        """`Iterations` in float64."""


class Rounds:
    """For problems in the given form. With `can_finish`, slow ones get the active-set method."""

    def __init__(self, form: Form, linear: LinearSolver, can_finish: bool) -> None:
        self._form, self._linear, self._can_finish = form, linear, can_finish

    def solve(
        self,
        first_round: Iterations,
        batch: Batch,
        state: State,
        settings: Settings,
        tol: float,
        max_iter: int,
    ) -> np.ndarray:
        """Fill `state`, and return which problems are proven to be solved."""
        limit = min(max_iter, _FINISH_AFTER) if self._can_finish else max_iter
        state.deadline[:] = limit
        first_round(batch, state, settings)
        solved = self._form.confirm(batch, state, tol)
        if solved.all():
            return solved
        self._fall_back_on_starts(batch, state, tol, solved)
        self._continue(batch, state, settings, tol, limit, solved)
        if limit < max_iter and not solved.all():
            self._finish(batch, state, tol, solved)
            self._continue(batch, state, settings, tol, max_iter, solved)
        return solved

    def _fall_back_on_starts(
        self, batch: Batch, state: State, tol: float, solved: np.ndarray
    ) -> None:
        """Where float32 overflowed, or where one iteration only spoilt a proven warm start."""
        lost = ~(np.isfinite(state.z) & np.isfinite(state.dual)).all(axis=1)
        rows = np.flatnonzero(~solved & (lost | (state.n_iter == 1)))
        if len(rows) == 0:
            return
        own, start = batch.subset(rows).as_float64(), state.subset(rows)
        start.z[:], start.dual[:] = np.clip(own.first_z, own.lower, own.upper), own.first_dual
        solved[rows] = self._form.confirm(own, start, tol)
        start.n_iter[:] = solved[rows]
        kept = solved[rows] | lost[rows]
        state.assign(rows[kept], start.subset(kept))

    def _continue(
        self,
        batch: Batch,
        state: State,
        settings: Settings,
        tol: float,
        limit: int,
        solved: np.ndarray,
    ) -> None:
        """Small steps have misled, so rounds of a fixed, growing length take their place."""
        unstopped, length = settings._replace(tolerance=0.0, rounding=0.0), 2
        while len(rows := np.flatnonzero(~solved & (state.n_iter < limit))):
            rest = state.subset(rows)
            rest.deadline[:] = np.minimum(rest.n_iter + length, limit)
            own = batch.subset(rows)._replace(first_z=state.z[rows], first_dual=state.dual[rows])
            own = own.as_float64()
            self._linear.run(own, rest, unstopped)
            solved[rows] = self._form.confirm(own, rest, tol)
            state.assign(rows, rest)
            length = min(2 * length, _LONGEST_ROUND)

    @cached_property
    def _dense_matrix(self) -> np.ndarray:
        return dense(self._form.matrix) / self._form.spectrum.largest

    def _finish(self, batch: Batch, state: State, tol: float, solved: np.ndarray) -> None:
        """Jump the unsolved problems to their minimum. The form has no μ."""
        rows, unit = np.flatnonzero(~solved), self._form.spectrum.largest
        own, rest, H = batch.subset(rows).as_float64(), state.subset(rows), self._dense_matrix
        c, lower, upper = (np.broadcast_to(a, rest.z.shape) for a in (own.b, own.lower, own.upper))
        ridge = active_set.ridge_for(H)
        for n, z in enumerate(rest.z.copy()):
            if active_set.minimise(H, c[n] / unit, lower[n], upper[n], z, ridge):
                rest.z[n], rest.dual[n] = z, c[n] - unit * (H @ z)
                rest.primal_residual[n] = rest.dual_residual[n] = 0
        solved[rows] = self._form.confirm(own, rest, tol)
        state.assign(rows, rest)
