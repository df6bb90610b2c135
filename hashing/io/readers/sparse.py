"""Sparse matrices from files, checked before SciPy follows their indices."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hashing.io.errors import ContentError
from hashing.io.source import BLOCK_BYTES
from hashing.runtime.spans import spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

Matrix: TypeAlias = "np.ndarray | csr_array"

_MOST_ROWS = 2**32


def checked_rows(matrix: "sparray") -> "csr_array":
    from scipy.sparse import csr_array

    if len(matrix.shape) != 2 or max(matrix.shape) >= _MOST_ROWS:
        raise ContentError(f"the sparse matrix has the shape {matrix.shape}")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return csr_array(matrix)


def dense_blocks(matrix: Matrix) -> Iterator[np.ndarray]:
    for rows in spans(matrix.shape[0], 1 + BLOCK_BYTES // matrix.shape[1]):
        yield matrix[rows] if isinstance(matrix, np.ndarray) else matrix[rows].toarray()
