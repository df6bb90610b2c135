"""The sparse direct linear solver: one factorisation with a fill-reducing ordering."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from hashing.qp.inputs import Batch, Matrix
from hashing.qp.iteration import Settings, State, iterate
from hashing.qp.spectrum import indefinite

# The factor holds a dense block about as wide as the band; past this, CG is the better bet.
_WIDEST_BAND = 2000


def _factorise(A: Matrix, unit: float) -> Any:
    """LU of A/unit + I. Without pivoting and with a symmetric ordering it amounts to LDLᵀ."""
    shifted = sparse.csc_matrix(A / unit + sparse.identity(A.shape[0]))
    return splu(
        shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def factor_stays_sparse(A: Matrix) -> bool:
    """Whether a direct solver is affordable, judged by the bandwidth after reordering."""
    position = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(A), symmetric_mode=True))
    rows, columns = A.nonzero()
    return bool(np.abs(position[rows] - position[columns]).max(initial=0) <= _WIDEST_BAND)


def check_semidefinite(A: Matrix, slack: float) -> None:
    """Refuse a matrix with an eigenvalue below −slack, by the signs of its pivots."""
    if (2 * A.diagonal() - abs(A).sum(axis=1) >= -slack).all():
        return  # diagonally dominant, which settles it without a second factorisation
    try:
        positive = (_factorise(A, slack).U.diagonal() > 0).all()
    except RuntimeError:
        positive = False
    if not positive:
        raise indefinite("its factorisation has a negative pivot")


class SparseSolver:
    def __init__(self, A: Matrix, rho: float) -> None:
        self._factor = _factorise(A, rho)

    def _solve(self, rhs: np.ndarray, x: np.ndarray) -> None:
        x[:] = self._factor.solve(rhs.T).T

    def run(self, batch: Batch, state: State, settings: Settings) -> None:
        iterate(self._solve, batch, state, settings)
