"""Proof that a point is near the minimum of ½zᵀHz − cᵀz in a box.

Let p be the gradient, less the parts that only press a variable against its bound. If H has no
eigenvalue below λ, the point is within ‖p‖/λ of the minimum. Small ADMM steps prove no such thing.
"""

import numpy as np

from hashing.qp.inputs import Batch, Matrix
from hashing.qp.iteration import MARGIN, row_of
from hashing.qp.spectrum import Spectrum
from hashing.runtime.jit import kernel

PROVEN_MULTIPLE = 10
"""The bound is a worst case, so it only has to reach this multiple of the tolerance."""

_FLAT_CURVATURE = 1e-7  # of the largest; what a singular matrix is credited with
_ROUNDING = 16 * float(np.finfo(np.float64).eps)


@kernel
def _confirm(
    z: np.ndarray,
    products: np.ndarray,
    batch: Batch,
    user_units: np.ndarray,
    curvatures: tuple[float, float],
    precision: float,
    allowed: np.ndarray,
    confirmed: np.ndarray,
) -> None:
    c, lower, upper, size = batch.b, batch.lower, batch.upper, z.shape[1]
    least, greatest = curvatures
    per_curvature = 1 / greatest
    for n in range(len(z)):
        nc, nl, nu = row_of(c, n), row_of(lower, n), row_of(upper, n)
        # Measuring in a unit of the problem's own keeps squares from overflowing or vanishing.
        unit = 1e-300
        for i in range(size):
            reach = min(abs(c[nc, i]) * per_curvature, upper[nu, i] - lower[nl, i])
            unit += abs(z[n, i]) + reach
        per_unit, slope, length = 1 / unit, 0.0, 0.0
        for i in range(size):
            step = (c[nc, i] - products[n, i]) * per_curvature
            step = min(step, 0.0) if z[n, i] >= upper[nu, i] else step
            step = max(step, 0.0) if z[n, i] <= lower[nl, i] else step
            slope += (step * per_unit) * (step * per_unit)
            length += (z[n, i] * per_unit) * (z[n, i] * per_unit)
        excess = np.sqrt(slope) - _ROUNDING * np.sqrt(length)
        # A slope that the rounding of H could explain counts only for its own step.
        beyond_doubt = excess - precision * np.sqrt(length)
        error = max(0.0, max(excess, beyond_doubt * greatest / least)) * unit
        typical = max(np.sqrt(length / size), 0.5 / size) * unit
        n_doubtful = 0
        for i in range(size):
            low, high, value = lower[nl, i], upper[nu, i], z[n, i]
            step = (c[nc, i] - products[n, i]) * per_curvature
            # No error of that size could turn this gradient, so the variable is at its bound.
            held = ((value <= low) & (step <= -error)) | ((value >= high) & (step >= error))
            near = error <= allowed[n] * min(min(high - low, typical), user_units[i])
            n_doubtful += not ((low <= value) & (value <= high) & (held | near | (low == high)))
        confirmed[n] = n_doubtful == 0 and excess < np.inf


class OptimalityTest:
    """For an equilibrated H. `user_units` is the user's 1 in the units of each variable.

    Each variable's error counts against the least of its box's width, the size of the whole
    solution, and that 1. A singular H is taken to be known to the relative `precision`.
    """

    def __init__(
        self, H: Matrix, spectrum: Spectrum, user_units: np.ndarray, precision: float
    ) -> None:
        self._H, self._user_units = H, user_units
        least, greatest = spectrum.curvatures(0.0)
        singular = spectrum.smallest < least
        self._curvatures = min(least, _FLAT_CURVATURE * greatest) if singular else least, greatest
        self._precision = precision if singular else 0.0

    def passes(self, batch: Batch, z: np.ndarray, n_iter: np.ndarray, tol: float) -> np.ndarray:
        """For each row of z, whether it is proven; `batch.b` is c."""
        with np.errstate(over="ignore", invalid="ignore"):
            products = z @ self._H if isinstance(self._H, np.ndarray) else (self._H @ z.T).T
        allowed = PROVEN_MULTIPLE * tol * np.where(n_iter > 1, MARGIN, 1.0)
        confirmed = np.empty(len(z), bool)
        _confirm(
            z,
            np.ascontiguousarray(products, np.float64),
            batch,
            self._user_units,
            self._curvatures,
            self._precision,
            allowed,
            confirmed,
        )
        return confirmed
