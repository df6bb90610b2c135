"""Exact re-ranking of a shortlist against the original vectors."""

import numpy as np

from hashing.rows import Collection, Metric
from hashing.runtime.threads import spans, thread_map
from hashing.search.exact import exact_unit
from hashing.search.topk import Neighbors, merge

_BLOCK_VALUES = 2**19


def rerank(
    vectors: Collection,
    queries: np.ndarray,
    shortlist: np.ndarray,
    k: int,
    metric: Metric,
    scale: float,
    n_jobs: int | None,
) -> Neighbors:
    """The k of each query's `shortlist` rows that are nearest, and their distances.

    Only those rows of `vectors` are read. `scale` is about the data's spread.
    """
    queries, length = metric.prepare_queries(queries), shortlist.shape[1]
    rows, scores, unit = shortlist.ravel(), np.empty(shortlist.size), exact_unit(scale)

    def measure(pairs: slice) -> None:
        owners = np.arange(pairs.start, pairs.stop) // length
        scores[pairs] = metric.scores(
            metric.prepare_rows(vectors.read(rows[pairs])), queries[owners], unit
        )

    thread_map(measure, spans(len(rows), _BLOCK_VALUES // vectors.shape[1]), n_jobs)
    best, found = merge([(scores.reshape(shortlist.shape), shortlist)], k)
    return metric.distances(best, unit), found
