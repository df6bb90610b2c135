"""The dense linear solver: one Cholesky factorisation, applied as a matrix product."""

import numpy as np
from scipy import linalg

from hashing.qp.inputs import Batch
from hashing.qp.iteration import Settings, State, iterate_dense, new_tile


class CholeskySolver:
    """Holds ρ(A + ρI)⁻¹, since one GEMM per tile is much faster than two triangular solves."""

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
        self._inverses = {"float64": inverse, "float32": inverse.astype(np.float32)}

    def run(self, problems: slice, batch: Batch, state: State, settings: Settings) -> None:
        size, dtype = state.z.shape[1], state.z.dtype
        tile = new_tile(min(128, problems.stop - problems.start), size, dtype)
        inverse = self._inverses[dtype.name]
        iterate_dense(inverse, tile, problems.start, problems.stop, batch, state, settings)
