"""Units for the variables in which the matrix has about the same curvature along each."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hashing.qp.inputs import Matrix

_EVEN_ENOUGH = 16  # ratio of the largest diagonal entry to the smallest
_EXACT_DIAGONAL = 256  # an operator up to this size is applied to every axis
_PROBES, _ROUNDS = 8, 12


def dense(A: Matrix) -> np.ndarray:
    """The entries of a small matrix in any form."""
    if isinstance(A, LinearOperator):
        columns = np.asarray(A @ np.eye(A.shape[0]))
        return columns / 2 + columns.T / 2
    return A if isinstance(A, np.ndarray) else A.toarray()


def _estimated_diagonal(A: LinearOperator, mu: float) -> np.ndarray:
    """The squares of the scales that give all rows of A + μI one length, from random products."""
    rng, scales = np.random.default_rng(0), np.ones((A.shape[0], 1))
    averaged = np.zeros_like(scales)
    for done in range(_ROUNDS):
        probes = rng.choice([-1.0, 1.0], (len(scales), _PROBES)) / scales
        images = np.abs(A @ probes + mu * probes) / scales
        lengths = images.mean(axis=1, keepdims=True) + images.max(axis=1, keepdims=True)
        # The last rounds are settled, and only average out the noise.
        scales *= np.where(lengths > 0, lengths, 1) ** (1 / 2 if done < _ROUNDS / 2 else 1 / 4)
        averaged += lengths
    return np.where(averaged > 0, scales**2, 0)[:, 0]


def curvatures(A: Matrix, mu: float) -> np.ndarray:
    """The diagonal of A + μI, or for a large operator something that serves as well."""
    if not isinstance(A, LinearOperator):
        return A.diagonal() + mu
    return dense(A).diagonal() + mu if A.shape[0] <= _EXACT_DIAGONAL else _estimated_diagonal(A, mu)


def even_scales(diagonal: np.ndarray) -> np.ndarray:
    """s such that the positive `diagonal` / s² is even. Powers of two make the scaling exact."""
    logs = np.log2(diagonal)
    if np.ptp(logs) <= np.log2(_EVEN_ENOUGH):
        return np.ones(len(diagonal))
    return np.exp2(np.round((logs - logs.mean()) / 2))


def rescaled(A: Matrix, added_diagonal: np.ndarray, scales: np.ndarray) -> Matrix:
    """S⁻¹(A + diag(added_diagonal))S⁻¹, in the form that A has."""
    if isinstance(A, np.ndarray):
        return (A + np.diag(added_diagonal)) / scales / scales[:, None]
    added, inverse = sparse.diags_array(added_diagonal), sparse.diags_array(1 / scales)
    if isinstance(A, LinearOperator):
        added, inverse = aslinearoperator(added), aslinearoperator(inverse)
        return A + added if (scales == 1).all() else inverse @ (A + added) @ inverse
    return sparse.csr_array(inverse @ (A + added) @ inverse)
