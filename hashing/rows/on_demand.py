"""Vectors that stay where they are, in a file or a task graph, until some rows are asked for."""

from typing import Any

import numpy as np

from hashing.rows.chunked import whole_rows
from hashing.rows.collection import Collection, Vectors, as_collection, is_dask, is_sparse


class OnDemand(Collection):
    """Of anything that takes ascending row numbers as an index, such as an h5py data set."""

    def __init__(self, source: Any, name: str) -> None:
        super().__init__([np.empty((0, source.shape[1]))], [name])
        self.parts, self._starts, self.shape = [source], [0, source.shape[0]], tuple(source.shape)

    def _fetch(self, part: int, rows: slice | np.ndarray) -> np.ndarray:
        return Collection([self.parts[part][rows]], self.names).parts[0]


def _takes_rows(source: Any) -> bool:
    try:
        return source[np.zeros(1, np.int64)].shape == (1, source.shape[1]) and source.shape[1] > 0
    except Exception:  # each library refuses in its own way
        return False


def read_on_demand(X: Vectors, name: str, width: int) -> Collection:
    """`as_collection`, but what that would read or convert whole is left as it is."""
    if is_dask(X):  # it would read whole chunks of an array that it only wraps
        wrapped = X.dask.get(f"original-{X.name}")
        X = OnDemand(wrapped if _takes_rows(wrapped) else whole_rows(X, name), name)
    is_plain = isinstance(X, np.ndarray) and X.dtype.isbuiltin != 2  # ml_dtypes's are 2
    is_held = is_plain or isinstance(X, Collection) or is_sparse(X) or not hasattr(X, "dtype")
    return as_collection(X if is_held or not _takes_rows(X) else OnDemand(X, name), name, width)
