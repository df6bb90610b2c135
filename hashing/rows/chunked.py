"""Rows held in a dask.array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hashing.rows.collection import Collection


def whole_rows(X: Any) -> Any:
    """X with known chunk sizes, and each row within one chunk."""
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"X must be a 2-D array with one vector in each row, not of shape {X.shape}"
        )
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers, not {X.dtype}")
    if np.isnan(X.shape).any():
        X = X.copy().compute_chunk_sizes()
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X


def row_chunks(X: Any) -> list[tuple[Any, slice]]:
    """Each chunk as a dask.delayed, with the rows that it holds."""
    X = whole_rows(X)
    edges = np.cumsum([0, *X.chunks[0]]).tolist()
    return list(zip(X.to_delayed().ravel(), map(slice, edges, edges[1:]), strict=True))


def _map_chunk(
    chunk: np.ndarray, function: Callable[..., np.ndarray], block_info: Any = None
) -> np.ndarray:
    return _apply(function, chunk, block_info[0]["array-location"][0][0])


def _apply(function: Callable[..., Any], chunk: np.ndarray, first_row: int) -> Any:
    return function(Collection([chunk], ["X"], [first_row]), 1)  # dask supplies the threads


def for_each_chunk(X: Any, function: Callable[..., Any]) -> list[tuple[int, Any]]:
    """(first row, ``function(collection, n_jobs)``) for each chunk that has rows."""
    import dask

    shared = dask.delayed(function, pure=False)
    chunks = [(chunk, rows.start) for chunk, rows in row_chunks(X) if rows.stop > rows.start]
    results = dask.compute(*(dask.delayed(_apply)(shared, *chunk) for chunk in chunks))
    return [(start, result) for (_, start), result in zip(chunks, results, strict=True)]


def map_rows(X: Any, function: Callable[..., np.ndarray], width: int, dtype: Any) -> Any:
    """Lazily apply ``function(collection, n_jobs)``, which gives `width` values for each row."""
    import dask

    shared = dask.delayed(function, pure=False)  # one copy in the graph, however many chunks
    chunks, meta = (X.chunks[0], (width,)), np.empty((0, 0), dtype)
    return X.map_blocks(_map_chunk, shared, chunks=chunks, dtype=dtype, meta=meta)
