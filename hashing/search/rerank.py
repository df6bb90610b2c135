"""Exact re-ranking of a shortlist against the original vectors."""

import numpy as np

from hashing.rows import Collection, as_float64
from hashing.runtime.threads import spans, thread_map
from hashing.search.topk import Neighbors, merge

_BLOCK_VALUES = 2**19


def rerank(
    vectors: Collection,
    queries: np.ndarray,
    shortlist: np.ndarray,
    k: int,
    metric: str,
    unit: float,
    n_jobs: int | None,
) -> Neighbors:
    """The k of each query's `shortlist` rows that are nearest, and their squared distances.

    Only those rows of `vectors` are read. Distances are in multiples of `unit`².
    """
    queries, length = as_float64(queries, metric), shortlist.shape[1]
    rows, distances = shortlist.ravel(), np.empty(shortlist.size)

    def measure(pairs: slice) -> None:
        owners = np.arange(pairs.start, pairs.stop) // length
        gaps = (as_float64(vectors.read(rows[pairs]), metric) - queries[owners]) / unit
        distances[pairs] = np.einsum("ij,ij->i", gaps, gaps)

    thread_map(measure, spans(len(rows), _BLOCK_VALUES // vectors.shape[1]), n_jobs)
    return merge([(distances.reshape(shortlist.shape), shortlist)], k)
