"""The nearest training rows in all dimensions, found in one pass over the rows."""

from dataclasses import dataclass

import numpy as np

from hashing.rows import Standardiser
from hashing.runtime.jit import exact_kernel
from hashing.search.exact.euclidean import nearest_with_scores, offer_rows
from hashing.search.topk import Neighbors, new_heaps, replace_worst, sort_heaps
from hashing.training.data.blocks import POSITIONS, ROWS, places_among
from hashing.training.data.training_set import TrainingSet

_SCOUT_ROWS = 2048
_SCOUT_VALUES = 2**24
_ROUNDING = 1e-4


@exact_kernel
def _offer_pairs(
    scores: np.ndarray, places: np.ndarray, distances: np.ndarray, ids: np.ndarray
) -> None:
    for query in range(len(scores)):
        for j in range(scores.shape[1]):
            if scores[query, j] < distances[query, 0]:
                replace_worst(distances, ids, query, scores[query, j], places[query, j])


@dataclass(frozen=True)
class _Nearest:
    """Heaps of each query's best k so far, which combine across blocks by `+`."""

    heaps: Neighbors

    def __add__(self, other: "_Nearest | None") -> "_Nearest":
        if other is None:
            return self
        heaps = (self.heaps[0].copy(), self.heaps[1].copy())
        _offer_pairs(other.heaps[0].copy(), other.heaps[1].copy(), *heaps)
        return _Nearest(heaps)


def _nearest_in_block(
    given: np.ndarray,
    positions: np.ndarray,
    standardiser: Standardiser,
    database: np.ndarray,
    queries: np.ndarray,
    own: np.ndarray,
    k: int,
    bounds: np.ndarray,
) -> _Nearest | None:
    places, is_wanted = places_among(database, positions)
    if not is_wanted.any():
        return None
    rows = standardiser.apply(given if is_wanted.all() else given[is_wanted])
    heaps = new_heaps(len(queries), k, np.float32)
    heaps[0][:] = bounds[:, None]
    offer_rows(rows, int(places[is_wanted][0]), queries, own, heaps)
    return _Nearest(heaps)


def _bounds(
    data: TrainingSet, database: np.ndarray, queries: np.ndarray, k: int, n_jobs: int | None
) -> np.ndarray:
    """Scores that each query's neighbours beat, from a few rows. They spare most of the sorting."""
    count = min(len(database), _SCOUT_ROWS, _SCOUT_VALUES // data.width)
    if count <= k:
        return np.full(len(queries), np.inf, np.float32)
    scouts = data.standardised(database[np.arange(count) * len(database) // count])
    # One more than k, since a query may be among them.
    scores = nearest_with_scores(scouts, queries, k + 1, np.full(len(queries), -1), n_jobs)[0]
    sizes = np.einsum("ij,ij->i", queries, queries)
    return scores[:, -1] + _ROUNDING * (np.abs(scores[:, -1]) + sizes + 1)


def true_neighbors(
    data: TrainingSet,
    database: np.ndarray,
    queries: np.ndarray,
    own: np.ndarray,
    k: int,
    n_jobs: int | None,
) -> np.ndarray:
    """For standardised `queries`, (m, k) places among the sorted training rows `database`.

    `own` is the place that each query leaves out, or −1.
    """
    bounds = _bounds(data, database, queries, k, n_jobs)
    arguments = (ROWS, POSITIONS, data.standardiser, database, queries, own, k, bounds)
    nearest = data.blocks.sum(_nearest_in_block, *arguments)
    assert nearest is not None
    scores, places = (array.copy() for array in nearest.heaps)
    sort_heaps(scores, places)
    return places
