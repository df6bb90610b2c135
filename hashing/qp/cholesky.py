"""The dense linear solver: one Cholesky factorisation, applied as a matrix product."""

import numpy as np
from scipy import linalg

from hashing.qp.inputs import Batch
from hashing.qp.iteration import Settings, State, iterate_dense, new_tile
from hashing.qp.lanes import iterate_lanes
from hashing.runtime.products import as_panels


class CholeskySolver:
    """Holds ρ(A + ρI)⁻¹, since one product per tile is much faster than two triangular solves."""

    def __init__(self, A: np.ndarray, rho: float) -> None:
        identity = np.eye(len(A))
        try:
            factor = linalg.cho_factor(A / rho + identity, check_finite=False)
        except linalg.LinAlgError:
            raise ValueError(
                f"A + ρI is singular to working precision at rho={rho:g}; use a larger rho"
            ) from None
        inverse = np.ascontiguousarray(linalg.cho_solve(factor, identity, check_finite=False))
        inverse[np.abs(inverse) < 1e-30] = 0  # subnormal numbers would slow every product
        self._inverse, self._panels = inverse, as_panels(inverse)

    def run(self, batch: Batch, state: State, settings: Settings) -> None:
        tile = new_tile(min(128, len(state.z)), len(self._inverse))
        iterate_dense(self._inverse, tile, batch, state, settings)

    def run_in_float32(self, batch: Batch, state: State, settings: Settings) -> None:
        """Only for μ = 0, and problems that have had no iterations."""
        iterate_lanes(self._panels, batch, state, settings)
