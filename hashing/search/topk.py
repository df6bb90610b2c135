"""Top-k selection: keeping the k best (distance, id) pairs of each query.

Lower distances are better, and ties go to the lower id. The results of m queries are a pair of (m,
k) arrays, distances and int64 ids. During a scan, each query's row of that pair is a binary
max-heap, as in faiss, so column 0 holds the worst pair so far. A kernel is a numba-compiled
function, and a row number is a vector's count among all those ever added to an index.

The first half of the file has the heaps, and the merging and threading of exhaustive scans. The
second half, from `Shortlists` on, is the last step of an IVF search (`hashing.ivf.workspace`). It
chooses the results among the shortlisted candidates, and tells which queries need longer
shortlists.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hashing.runtime.jit import exact_inlined, exact_kernel, frozen
from hashing.runtime.threads import ceil_div, even_spans, spans, thread_map

Neighbors = tuple[np.ndarray, np.ndarray]
"""The (m, k) distances and the (m, k) int64 ids of the results of m queries.

If a search finds fewer than k rows, its results are narrower. They are not padded with −1.
"""
ScoreType = type[np.floating] | type[np.integer]

EVERY_ROW = frozen([], bool)
"""The empty mask, which allows every row. Passing None would compile each kernel a second time."""

NO_ROW = 2**62
"""The row number of an unfilled entry. It exceeds any real row number, so it loses every tie."""

LIMIT_MARGIN = 1 + 1e-6
"""The factor that loosens a limit, which is a score beyond which an IVF scan skips rows.

It allows for the limit's rounding, being several times the precision of float32 (1.2e-7).
"""

# A shortlist that holds only the copies of one row is lengthened while it is shorter than this. The
# round figure bounds the time of a query beside a huge number of copies, such as blank images.
_MAX_LISTED_COPIES = 8192

# The most queries in one call of a scan. This round figure bounds the memory of the call's heaps,
# and still spreads the cost of the call over many queries.
_QUERIES_PER_SCAN = 1024

# With fewer queries than this for each thread, the threads split the database and not the queries.
# It is a rule of thumb: splitting the database keeps all threads busy, but costs a merge.
_MIN_QUERIES_PER_THREAD = 64


def new_heaps(n_queries: int, k: int, dtype: ScoreType) -> Neighbors:
    """Return (n_queries, k) max-heaps, filled with the worst distance that `dtype` can hold.

    Their ids are 0, which looks like a real row, so k must not exceed the rows to be offered.
    """
    worst = np.inf if issubclass(dtype, np.floating) else np.iinfo(dtype).max
    distances = np.empty((n_queries, k), dtype)
    distances.fill(worst)
    return distances, np.zeros((n_queries, k), np.int64)


@exact_inlined
def allows(allowed: np.ndarray, row: int) -> bool:
    """Tell whether a boolean mask allows a row. An empty mask allows every row."""
    return len(allowed) == 0 or allowed[row]


@exact_inlined
def _sift_down(
    distances: np.ndarray, ids: np.ndarray, query: int, k: int, distance: float, row: int
) -> None:
    """Overwrite the root of a query's heap with (distance, row), and restore the heap's order.

    The heap is the first k columns of row `query` of the 2-D arrays `distances` and `ids`.
    """
    # Unsigned indices spare numba's test for a negative index on each access.
    heap = np.uint64(query)
    parent = np.uint64(0)
    one = np.uint64(1)
    while 2 * np.int64(parent) + 1 < k:
        left = parent + parent + one
        right = left + np.uint64(np.int64(left) + 1 < k)  # the left child, if there is no right
        left_distance, right_distance = distances[heap, left], distances[heap, right]
        right_is_later = ids[heap, right] > ids[heap, left]
        # `|` and `&` choose the worse child without a branch, which would be hard to predict.
        child = left + np.uint64(
            (right_distance > left_distance) | ((right_distance == left_distance) & right_is_later)
        )
        child_distance = distances[heap, child]
        if (child_distance < distance) | ((child_distance == distance) & (ids[heap, child] < row)):
            break
        distances[heap, parent], ids[heap, parent] = child_distance, ids[heap, child]
        parent = child
    distances[heap, parent], ids[heap, parent] = distance, row


@exact_kernel
def replace_worst(
    distances: np.ndarray, ids: np.ndarray, query: int, distance: float, row: int
) -> None:
    """Replace the worst pair of a query's (m, k) heaps by (distance, row), in place.

    The caller must have checked that the new pair is the better one. `offer` includes that check.
    """
    _sift_down(distances, ids, query, distances.shape[1], distance, row)


@exact_kernel
def sort_heaps(distances: np.ndarray, ids: np.ndarray) -> None:
    """Sort (m, k) max-heaps in place by heapsort, so that each query's best pair comes first."""
    for query in range(len(distances)):
        for last in range(distances.shape[1] - 1, 0, -1):
            distance, row = distances[query, last], ids[query, last]
            distances[query, last], ids[query, last] = distances[query, 0], ids[query, 0]
            _sift_down(distances, ids, query, last, distance, row)


def merge(results: Sequence[Neighbors], k: int) -> Neighbors:
    """Return the k best pairs among several results for the same queries, best first."""
    distances, ids = (np.hstack(parts) for parts in zip(*results, strict=True))
    order = np.lexsort((ids, distances), axis=1)[:, :k]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(ids, order, 1)


def stack(results: Sequence[Neighbors]) -> Neighbors:
    """Concatenate the results of several groups of queries, one group below the other."""
    if len(results) == 1:
        return results[0]
    return np.vstack([part[0] for part in results]), np.vstack([part[1] for part in results])


def scan_in_parallel(
    scan: Callable[[slice, slice, int], Neighbors],
    shape: tuple[int, int],
    k: int,
    dtype: ScoreType,
    n_threads: int,
    allowed: np.ndarray = EVERY_ROW,
) -> Neighbors:
    """Run an exhaustive scan on threads, and return each query's k best rows, best first.

    `shape` is (n_queries, n_rows), `dtype` is that of the distances, and `allowed` is a mask of the
    rows. Threads share out the queries if there are many, and otherwise the database.

    ``scan(queries, rows, k)`` searches a slice of the rows for a slice of the queries, and applies
    the mask itself. It returns its pairs best first, with ids that count from ``rows.start``. The k
    that it is given never exceeds the number of allowed rows in the slice. Several threads may call
    it at once.
    """
    n_queries, n_rows = shape

    def scan_part(queries: slice, rows: slice) -> Neighbors:
        """Scan one slice of the rows, and make the ids count from the start of the database."""
        n_allowed = int(np.count_nonzero(allowed[rows])) if len(allowed) else rows.stop - rows.start
        n_results = min(k, n_allowed)
        if n_results == 0 or n_queries == 0:
            return new_heaps(queries.stop - queries.start, n_results, dtype)
        distances, ids = scan(queries, rows, n_results)
        return distances, (ids + rows.start if rows.start else ids)

    if n_threads > 1 and n_queries < _MIN_QUERIES_PER_THREAD * n_threads:
        queries = slice(0, n_queries)
        row_spans = even_spans(n_rows, n_threads)
        return merge(thread_map(lambda rows: scan_part(queries, rows), row_spans, n_threads), k)
    groups = spans(n_queries, min(_QUERIES_PER_SCAN, ceil_div(n_queries, n_threads)))
    groups = groups or [slice(0, 0)]  # so that even no queries give arrays of the right width
    every_row = slice(0, n_rows)
    return stack(thread_map(lambda group: scan_part(group, every_row), groups, n_threads))


class Shortlists(NamedTuple):
    """The candidates that an IVF search has found for m queries.

    Each source of candidates, such as the codes of one trained quantizer, fills its own range of
    the arrays' columns, in no order. That range is the source's shortlist.
    """

    scores: np.ndarray
    """(2, m, width) float64. Plane 0 has the scan's estimates, and plane 1 the final scores, which
    use all that is stored of a row, such as the layers of a residual code that were not scanned."""
    rows: np.ndarray
    """(m, width) int64 row numbers. An unfilled entry has `NO_ROW` and infinite scores."""
    heaps: Neighbors
    """(m, k) max-heaps, with float64 scores, of the rows that were scored without codes, such as
    those still kept as floats. `choose_best` leaves the results here."""
    unit: float
    """The unit of length. A score is a squared distance, or a negated product, over unit²."""


class ResultSettings(NamedTuple):
    """The settings by which `choose_best` judges shortlists and turns scores into distances."""

    checked: np.ndarray
    """(n, 2) int64: the start and stop columns of each shortlist that could be made longer."""
    rank: int
    """The rank, from 0, of the last result that matters. Shortlists must reach beyond it."""
    margin: float
    """How far beyond that result a shortlist must reach, in standard deviations of its errors."""
    least: float
    """The lowest score to report: 0 for squared distances, and −∞ for inner products."""
    factor: float
    """The multiplier of the distances: ½ for cosine, as 1 − cos = ½‖q − x‖², and otherwise 1."""


@exact_inlined
def offer(heaps: Neighbors, query: int, score: float, row: int) -> None:
    """Put a row into a query's heap if it beats the worst there."""
    worst = heaps[0][query, 0]  # heaps[0] has the scores, and heaps[1] the rows
    if score < worst or (score == worst and row < heaps[1][query, 0]):
        replace_worst(heaps[0], heaps[1], query, score, row)


@exact_kernel
def offer_to_all(heaps: Neighbors, score: float, rows: np.ndarray) -> None:
    """Offer rows that all have the same score to every query's heap, in place.

    `rows` is a 1-D int64 array of row numbers. This serves all-zero vectors under cosine, which are
    equally far from every query.
    """
    for query in range(len(heaps[0])):
        for row in rows:
            offer(heaps, query, score, row)


@exact_inlined
def _is_too_short(
    scores: np.ndarray, query: int, columns: np.ndarray, kth_score: float, ranking: ResultSettings
) -> bool:
    """Tell whether a row that missed a query's shortlist could well beat its k-th result.

    `scores` is `Shortlists.scores`, and `columns` has the shortlist's start and stop columns.

    The listed rows show how far final scores stray from the scan's estimates. A row that just
    missed the list has about the worst listed estimate. The list is long enough if such a row would
    need an error of `margin` standard deviations to reach `kth_score`. A list with an infinite
    estimate is not full, so no row has missed it. This is a statistical test, so a list that passes
    may still lack one of the best rows.

    A list of nothing but copies of one row shows no errors at all, and may have crowded out a
    better row. So it is too short, unless no score can be lower or it has reached a limit.
    """
    first = columns[0]
    are_copies = True
    worst_estimate = -np.inf
    error_sum = 0.0
    squared_error_sum = 0.0
    for column in range(columns[0], columns[1]):
        error = scores[1, query, column] - scores[0, query, column]
        worst_estimate = max(worst_estimate, scores[0, query, column])
        error_sum += error
        squared_error_sum += error * error
        are_copies &= scores[0, query, column] == scores[0, query, first]
        are_copies &= scores[1, query, column] == scores[1, query, first]
    if worst_estimate == np.inf:
        return False
    length = columns[1] - columns[0]
    if are_copies:
        return length < _MAX_LISTED_COPIES and kth_score > ranking.least
    mean_error = error_sum / length
    deviation = np.sqrt(max(squared_error_sum / length - mean_error * mean_error, 0.0))
    return worst_estimate + mean_error - kth_score < ranking.margin * deviation


@exact_kernel
def scale_to_distances(scores: np.ndarray, least: float, unit: float, factor: float) -> None:
    """Turn (m, k) float64 scores into the user's distances, in place.

    This is `hashing.rows.Metric.distances` as a kernel, which takes a small part of NumPy's time
    for a lone query. Scores below `least` are raised to it, and `factor` is the metric's
    `distance_factor`. The unit is applied twice because its square could overflow.
    """
    for query in range(len(scores)):
        for rank in range(scores.shape[1]):
            scores[query, rank] = max(scores[query, rank], least) * unit * unit * factor


@exact_inlined
def choose_best(shortlists: Shortlists, ranking: ResultSettings, is_too_short: np.ndarray) -> int:
    """Choose each query's k results, and return how many queries need longer shortlists.

    The shortlisted rows are offered to `shortlists.heaps` by their final scores. The heaps are then
    sorted and rescaled in place, so that they end as distances and row numbers, best first. The
    (m,) boolean array `is_too_short` receives a mask of the queries to search again.
    """
    scores, rows, heaps, unit = shortlists
    best_scores = heaps[0]
    n_too_short = 0
    for query in range(len(rows)):
        for column in range(rows.shape[1]):
            offer(heaps, query, scores[1, query, column], rows[query, column])
    sort_heaps(best_scores, heaps[1])
    for query in range(len(rows)):
        kth_score = best_scores[query, ranking.rank]
        is_short = False
        for n in range(len(ranking.checked)):
            is_short |= _is_too_short(scores, query, ranking.checked[n], kth_score, ranking)
        is_too_short[query] = is_short
        n_too_short += is_short
    scale_to_distances(best_scores, ranking.least, unit, ranking.factor)
    return n_too_short
