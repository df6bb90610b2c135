"""The iterative linear solver: warm-started, preconditioned, inexact conjugate gradients."""

import numpy as np

from hashing.qp.inputs import Batch, Matrix
from hashing.qp.iteration import Settings, State, iterate
from hashing.qp.spectrum import Spectrum, indefinite

_MOST_STEPS = 1000


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)[:, None]


class CGSolver:
    """Solves (A/ρ + I)x = rhs for all slots at once, each with its own steps and stop.

    A solve starts from the previous x and only cuts that residual by a fixed factor, so its
    error shrinks as fast as ADMM's own steps do.
    """

    def __init__(
        self, A: Matrix, rho: float, spectrum: Spectrum, preconditioner: Matrix | None
    ) -> None:
        self._A, self._rho, self._preconditioner = A, rho, preconditioner
        self._jacobi = 1 / (A.diagonal() / rho + 1) if hasattr(A, "diagonal") else 1.0
        condition = (spectrum.largest + rho) / (spectrum.smallest + rho)
        self._reduction = min(0.1, 0.3 / np.sqrt(condition))

    def _apply(self, rows: np.ndarray) -> np.ndarray:
        return rows + (self._A @ rows.T).T / self._rho

    def _precondition(self, rows: np.ndarray) -> np.ndarray:
        if self._preconditioner is None:
            return rows * self._jacobi
        return np.array((self._preconditioner @ rows.T).T)

    def _solve(self, rhs: np.ndarray, x: np.ndarray) -> None:
        residual = rhs - self._apply(x)
        direction = self._precondition(residual)
        size = _dots(residual, direction)
        goal = size * self._reduction**2
        for _ in range(_MOST_STEPS):
            active = size > goal
            if not active.any():
                return
            image = self._apply(direction)
            curvature = _dots(direction, image)
            if (curvature[active] < 0).any():
                raise indefinite("conjugate gradients met a direction of negative curvature")
            step = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0) * active
            x += step * direction
            residual -= step * image
            steepest = self._precondition(residual)
            size, earlier = _dots(residual, steepest), size
            direction *= np.divide(size, earlier, out=np.zeros_like(size), where=active)
            direction += steepest

    def run(self, batch: Batch, state: State, settings: Settings) -> None:
        iterate(self._solve, batch, state, settings)
