"""Exact re-ranking of a shortlist against the original vectors.

A search of the binary codes gives each query a shortlist of rows. `rerank` reads only those rows,
measures them in float64, and keeps the best k in a max-heap, whose column 0 is the worst.
`pair_distances` measures pairs of rows in the same way, for a search for near-duplicates.

A *score* is what rows are ranked by, lowest first: a squared distance, or a negated inner product.
It is computed after dividing the vectors by a *unit*, a power of two near the data's spread, so
that it neither overflows nor vanishes.

Two types come from `hashing.rows`. A `Metric` *prepares* vectors, by converting them to float64
and, for cosine, scaling them to length 1. It also turns scores into the user's distances. A
`Collection` is one or more matrices read as if stacked. Its `read` refuses NaN and infinity.
"""

import math

import numpy as np

from hashing.exact.nearest import exact_unit
from hashing.rows import Collection, Metric
from hashing.runtime.jit import DirectCall, kernel
from hashing.runtime.simd import LINE_BYTES, as_real, prefetch
from hashing.runtime.threads import spans, thread_map
from hashing.search.topk import (
    NO_ROW,
    Neighbors,
    merge,
    offer,
    scale_to_distances,
    sort_heaps,
    stack,
)

# The most values of shortlisted rows that a thread reads at once: a round figure, 8 MB of float64.
_BLOCK_VALUES = 2**20
# How many rows ahead of the one being measured are prefetched. Shortlisted rows are scattered in
# memory, and this is a rule of thumb for hiding the wait for them.
_PREFETCH_DISTANCE = 4
# The dtypes whose squares always fit in float64, so that `exact_score` can normalise such rows.
_NARROW_DTYPES = tuple(map(np.dtype, ("float32", "float16", "uint8")))


Scoring = tuple[float, bool, float]
"""The last arguments of `exact_score`: 1 / unit, whether the metric is the inner product, and the
score of an all-zero vector under cosine (0 under other metrics)."""


def scoring_for(metric: Metric, unit: float) -> Scoring:
    """Return the last arguments of `exact_score` for a metric and a unit."""
    return 1 / unit, metric.is_inner_product, metric.blank_score or 0.0


@kernel
def exact_score(
    row: np.ndarray, query: np.ndarray, per_unit: float, is_product: bool, zero_row_score: float
) -> float:
    """Return the float64 score of a (d,) row for a (d,) float64 query that the metric has prepared.

    The row may be float32, float64, uint8, or float16 viewed as uint16. `per_unit` is 1 / unit.
    The score is −q·x if `is_product`, and otherwise the squared distance.

    A non-zero `zero_row_score` means that the metric is cosine. The row is then scaled to length 1
    first, and a pair with an all-zero vector gets that score.
    """
    total = 0.0
    row_scale = 1.0
    if is_product:
        for i in range(len(row)):
            total -= (as_real(row[i]) * per_unit) * (query[i] * per_unit)
        return total
    if zero_row_score:
        row_squares = query_squares = 0.0
        for i in range(len(row)):
            row_squares += as_real(row[i]) * as_real(row[i])
            query_squares += query[i] * query[i]
        if row_squares * query_squares == 0:
            return zero_row_score * per_unit * per_unit
        row_scale = 1 / math.sqrt(row_squares)
    for i in range(len(row)):
        gap = (as_real(row[i]) * row_scale - query[i]) * per_unit
        total += gap * gap
    return total


@kernel
def _best_of_shortlists(
    vectors: np.ndarray,
    positions: np.ndarray,
    queries: np.ndarray,
    rows: np.ndarray,
    k: int,
    scoring: Scoring,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Score each query's shortlist, and return the best k, with ties going to the lower row.

    `queries` is (m, d) float64. `rows` is the (m, length) shortlists, and `positions`, of the same
    shape, says where each of those rows is in `vectors`. `scoring` is the last three arguments of
    `exact_score`.

    Returns the (m, k) float64 scores, the (m, k) int64 rows, and whether every score was finite.
    """
    scores, ids = np.empty((len(rows), k)), np.empty((len(rows), k), np.int64)
    flat_positions = positions.reshape(-1)  # so that prefetching runs on into the next query's list
    width = vectors.shape[1]
    all_finite = True
    for query in range(len(rows)):
        for rank in range(k):
            scores[query, rank], ids[query, rank] = np.inf, NO_ROW
        for n in range(rows.shape[1]):
            upcoming = min(query * rows.shape[1] + n + _PREFETCH_DISTANCE, len(flat_positions) - 1)
            upcoming_offset = flat_positions[upcoming] * width
            for i in range(0, width, LINE_BYTES // vectors.itemsize):
                prefetch(vectors, upcoming_offset + i)
            score = exact_score(
                vectors[positions[query, n]], queries[query], scoring[0], scoring[1], scoring[2]
            )
            all_finite &= abs(score) < np.inf
            score = score if score < np.inf else np.inf  # NaN would corrupt the heap
            offer((scores, ids), query, score, rows[query, n])
    sort_heaps(scores, ids)
    return scores, ids, all_finite


# A `DirectCall` skips numba's check of the arguments' types, which must therefore never vary. So
# there is one for each dtype of rows. The keys are not the dtypes' letters, since on Windows and on
# Apple's processors a long double equals float64, but has another letter.
_BEST_OF_SHORTLISTS = {
    np.dtype(name): DirectCall(_best_of_shortlists)
    for name in ("float16", "float32", "float64", "uint8")
}
_to_distances = DirectCall(scale_to_distances)


def rerank(
    vectors: Collection,
    queries: np.ndarray,
    shortlist: np.ndarray,
    k: int,
    metric: Metric,
    scale: float,
    n_jobs: int | None,
) -> Neighbors:
    """Return the distances and rows of the k nearest in each query's shortlist, nearest first.

    `queries` is (m, d), and `shortlist` is (m, length) rows of `vectors`. Only those rows are read.
    All must exist, so a shortlist cannot be padded with −1. `scale` is roughly the data's spread,
    and sets the unit. Both results are (m, min(k, length)).
    """
    unit = exact_unit(scale)
    max_rows = max(1, _BLOCK_VALUES // vectors.shape[1])
    if shortlist.size <= max_rows:
        scores, ids = _rerank_block(vectors, queries, shortlist, k, metric, unit)
    else:
        length = shortlist.shape[1]

        def rerank_group(group: slice) -> Neighbors:
            """Re-rank for some queries, in pieces if even one shortlist is too long to read."""
            pieces = [
                _rerank_block(vectors, queries[group], shortlist[group, columns], k, metric, unit)
                for columns in spans(length, max_rows)
            ]
            return merge(pieces, k) if len(pieces) > 1 else pieces[0]

        # A group has at least one query, however long the shortlists are.
        groups = spans(len(queries), max_rows // length)
        scores, ids = stack(thread_map(rerank_group, groups, n_jobs))
        scores = np.ascontiguousarray(scores)
    least = -np.inf  # exact scores, unlike estimates, need no floor
    _to_distances.run(scores, least, unit, metric.distance_factor)
    return scores, ids


def _rerank_block(
    vectors: Collection,
    queries: np.ndarray,
    shortlist: np.ndarray,
    k: int,
    metric: Metric,
    unit: float,
) -> Neighbors:
    """Return the best scores and rows, as `rerank` does, for shortlists that are read at once."""
    rows = np.ascontiguousarray(shortlist, np.int64)
    dtype = vectors.dtype
    # The kernel can take rows as they are stored, unless it lacks their dtype or could overflow in
    # normalising them. In those cases the metric prepares them. Only cosine `changes_rows`.
    can_score_raw = dtype in _NARROW_DTYPES or (dtype == np.float64 and not metric.changes_rows)
    block = vectors.as_array()  # None unless the rows are one C-contiguous array
    positions = rows
    if block is None or not (can_score_raw and block.dtype.isnative):
        block = vectors.read(rows.ravel())
        block = block.astype(dtype, copy=False) if can_score_raw else metric.prepare_rows(block)
        block = np.ascontiguousarray(block)
        positions = np.arange(rows.size, dtype=np.int64).reshape(rows.shape)
    best_of_shortlists = _BEST_OF_SHORTLISTS[block.dtype]
    if block.dtype.char == "e":
        block = block.view(np.uint16)  # numba has no float16, so the kernel takes its bits
    prepared = np.ascontiguousarray(metric.prepare_queries(queries), np.float64)
    scores, ids, all_finite = best_of_shortlists.run(
        block, positions, prepared, rows, min(k, rows.shape[1]), scoring_for(metric, unit)
    )
    if not all_finite:
        vectors.read(rows.ravel())  # raises an error that names any row with NaN or infinity
    return scores, ids


@kernel
def _pair_scores(
    rows: np.ndarray, first: np.ndarray, second: np.ndarray, is_product: bool
) -> np.ndarray:
    """Return the score of ``rows[first[i]]`` with ``rows[second[i]]``, for prepared rows."""
    scores = np.empty(len(first), np.float64)
    for n in range(len(first)):
        scores[n] = exact_score(rows[first[n]], rows[second[n]], 1.0, is_product, 0.0)
    return scores


def pair_distances(
    vectors: Collection, first: np.ndarray, second: np.ndarray, metric: Metric, n_jobs: int | None
) -> np.ndarray:
    """Return the float64 distance of each row in `first` from the same entry of `second`.

    The distance of two rows depends neither on their order nor on the other pairs.
    """
    distances = np.empty(len(first))

    def measure(block: slice) -> None:
        wanted, inverse = np.unique([first[block], second[block]], return_inverse=True)
        left, right = inverse.reshape(2, -1)
        rows = metric.prepare_rows(vectors.read(wanted))
        scores = _pair_scores(rows, left, right, metric.is_inner_product)
        is_zero = metric.is_blank(rows)
        scores[is_zero[left] | is_zero[right]] = metric.blank_score
        distances[block] = metric.distances(scores, unit=1.0)

    thread_map(measure, spans(len(first), _BLOCK_VALUES // vectors.shape[1]), n_jobs)
    return distances
