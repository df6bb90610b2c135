"""Ground truth by exact search."""

import numpy as np

from hashing.evaluation.truth import GroundTruth, Relevant
from hashing.rows import Vectors, as_collection, as_metric, as_rows
from hashing.rows.names import column_names, name_difference
from hashing.runtime.arguments import check_integer
from hashing.runtime.progress import Progress, silent
from hashing.search.exact.nearest import Nearest, nearest_with_ties


def _relevant(found: Nearest, k: int) -> Relevant:
    ids, cutoff = found.ids, found.scores[k - 1]
    n_sure, n_within = (np.searchsorted(found.scores, cutoff, side) for side in ("left", "right"))
    if n_within == k:
        return Relevant(ids[:k], ids[:0], 0)
    return Relevant(ids[:n_sure], ids[n_sure:n_within], int(k - n_sure))


def exact_neighbors(
    base: Vectors,
    queries: Vectors,
    k: int = 100,
    metric: str = "euclidean",
    *,
    n_jobs: int | None = None,
    progress: Progress = silent,
) -> GroundTruth:
    """The k true neighbours in `base` (n, d) of each of `queries` (m, d).

    `base` is read a block at a time, or on the workers if it is a dask.array. The result's `ids`
    are (m, k), with ties going to the lower id, and its `distances` are squared Euclidean,
    1 − cosine, or for "dot" −q·x.

    Examples
    --------
    >>> from hashing.evaluation import exact_neighbors, score_results
    >>> truth = exact_neighbors([[0], [1], [5]], queries=[[4]], k=2)
    >>> truth.ids.tolist(), score_results([[2, 0]], truth)
    ([[2, 1]], (0.5, 0.5))
    """
    geometry, rows = as_metric(metric), as_rows(base, "base")
    asked = as_collection(queries, "queries", rows.shape[1])
    names, own = column_names(base), asked.feature_names
    if names and own not in (None, names):
        raise ValueError(f"queries {name_difference(own or (), names)}, unlike base")
    if check_integer("k", k, 1) > len(rows):
        raise ValueError(f"cannot find {k} neighbours among {len(rows)} database rows")
    if len(asked) == 0:
        raise ValueError("there are no queries")
    ranked = nearest_with_ties(rows, asked, k, geometry, n_jobs, progress)
    return GroundTruth(
        len(rows),
        relevant=[_relevant(found, k) for found in ranked],
        nearest=[_relevant(found, 1) for found in ranked],
        ids=np.array([found.ids[:k] for found in ranked]),
        distances=np.array([found.distances[:k] for found in ranked]),
    )
