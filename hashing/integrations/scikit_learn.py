"""`NeighborsTransformer`: neighbour graphs for scikit-learn estimators with metric="precomputed".

The user asks for a recall, and not for an index's settings. `tuned_index`, in the first half of the
file, builds an IVF index and has the index's tuner find two settings for it: `n_probe`, the cells
that are scanned, and `shortlist`, the candidates that are re-ranked by exact distance. Where an
index would not pay, `exact_search` is used. The second half is the estimator.

A *row* is one vector, and the *fitted rows* are those given to `fit`. They and new queries are
tuned for separately, because a fitted row is usually the easier query. `Neighbors` is a pair of
(m, k) arrays, distances and indices of fitted rows, nearest first and never padded with −1.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from hashing.exact.nearest import nearest_k
from hashing.exact.sparse import Matrix, sparse_nearest
from hashing.index import BinaryIndex, build_index
from hashing.index.recipe import MAX_DIMENSIONS
from hashing.index.trials import Trial
from hashing.index.tuner import reranked_effort
from hashing.index.tuning import Effort
from hashing.rows import Vectors, as_collection, as_metric
from hashing.rows.collection import as_plain
from hashing.runtime.arguments import check_choice, check_integer, check_share
from hashing.runtime.old_paths import PickledByName
from hashing.runtime.threads import ceil_div, spans, thread_count
from hashing.search.topk import Neighbors, stack
from hashing.training.sampling import RandomState, draw_seed

if TYPE_CHECKING:
    from typing_extensions import Self


# The fewest rows that get an index. Below this, an exact search takes no longer than a build.
_MIN_INDEXED_ROWS = 20_000
# Up to this many dimensions, a k-d tree is quicker than an index.
_MAX_TREE_DIMENSIONS = 6
# Rows of at least this many dimensions get a long code (several layers of residual codes), because
# it is quicker to train than a short code (one layer with a dense decoder).
_MIN_LONG_CODE_DIMENSIONS = 64
# The bytes in each kind of code. They are round figures: a code only has to fill the shortlist, and
# the tuning makes up for its errors.
_LONG_CODE_BYTES = 80
_SHORT_CODE_BYTES = 16
# The queries in a trial. The recall that they show is right to about 0.003.
_N_TRIAL_QUERIES = 1000
# Re-ranking one row costs roughly as much as this many rows of an exact search. So an index does
# not pay if its shortlist is longer than the number of rows divided by this.
_RERANK_COST = 32
# The queries in one call of the exact search. This round figure bounds the call's memory.
_QUERIES_PER_EXACT_SEARCH = 2**13

_MODES = ("distance", "connectivity")
_METRICS = ("euclidean", "cosine")
# What stands for an `Effort` when searches are exact: no n_probe, no shortlist, and full recall.
_EXACT_EFFORT = None, None, 1.0
# For scikit-learn's `validate_data`, which keeps these dtypes and converts others to the first.
_VALIDATION_OPTIONS = {
    "accept_sparse": "csr",
    "dtype": [np.float64, np.float32, np.float16, np.uint8],
}


class Tuned(NamedTuple):
    """An index, with the effort that the fitted rows need and the effort that new queries need.

    `for_new_queries` is None if new queries are better served by an exact search.
    """

    binary_index: BinaryIndex
    for_fitted_rows: Effort
    for_new_queries: Effort | None


def _suits_tree(rows: Matrix, metric: str) -> bool:
    """Tell whether a k-d tree is the quickest way to search these rows."""
    return metric == "euclidean" and rows.shape[1] <= _MAX_TREE_DIMENSIONS


def exact_search(
    rows: Matrix, queries: Matrix, k: int, metric: str, n_jobs: int | None
) -> Neighbors:
    """Return the distances and the indices of each query's k nearest rows, by exact search.

    The distances are those that an index gives: squared Euclidean, or 1 − cosine.
    """
    if sparse.issparse(rows):
        return sparse_nearest(rows, queries, k, metric, n_jobs)
    if _suits_tree(rows, metric):
        dense = queries if isinstance(queries, np.ndarray) else queries.toarray()
        tree = NearestNeighbors(algorithm="kd_tree", n_jobs=thread_count(n_jobs))
        distances, indices = tree.fit(rows.astype(float)).kneighbors(dense.astype(float), k)
        return np.square(distances), indices
    base, query_rows = as_collection(rows), as_collection(queries)
    parts = map(query_rows.window, spans(len(query_rows), _QUERIES_PER_EXACT_SEARCH))
    return stack([nearest_k(base, part, k, as_metric(metric), n_jobs) for part in parts])


def tuned_index(
    rows: Matrix, k: int, metric: str, recall: float, seed: int, n_jobs: int | None
) -> Tuned | None:
    """Build an index, and tune its searches to find the share `recall` of the k nearest rows.

    Return None if an exact search would be better, or if the rows cannot be indexed.
    """
    n_rows, width = rows.shape
    k = max(k, 2)  # a trial on the fitted rows ignores the first neighbour
    # A few rows beyond k cost little, and make up for queries that are unlike the trials'.
    min_shortlist = k + k // 2 + 4
    max_shortlist = n_rows // _RERANK_COST
    is_worthwhile = n_rows >= _MIN_INDEXED_ROWS and min_shortlist <= max_shortlist and recall < 1
    is_possible = width <= MAX_DIMENSIONS and not sparse.issparse(rows)
    if not (is_worthwhile and is_possible) or _suits_tree(rows, metric):
        return None
    n_bytes = _LONG_CODE_BYTES if width >= _MIN_LONG_CODE_DIMENSIONS else _SHORT_CODE_BYTES
    # No rows are added later, so the index need not adapt by training further quantizers.
    index = build_index(rows, n_bytes, metric, random_state=seed, n_jobs=n_jobs, adapt=False)

    def effort_for(queries: np.ndarray, target: float, least: Effort) -> Effort | None:
        """Return the effort that these queries need, or `least` where that is higher.

        Return None if the target needs too long a shortlist. This is the part of `BinaryIndex.tune`
        that is for searches with `rerank`, which are the only ones here.
        """
        trial = Trial.of_vectors(
            as_collection(rows),
            np.arange(n_rows),
            as_collection(queries),
            k,
            as_metric(metric),
            seed=0,
            n_jobs=n_jobs,
        )
        effort = reranked_effort(index._snapshot, trial, target, n_jobs)
        n_probe = max(effort.n_probe or index.n_cells or 1, least.n_probe or 1)
        shortlist = max(effort.shortlist or k, least.shortlist or k)
        is_met = effort.recall >= target and shortlist <= max_shortlist
        return Effort(n_probe, shortlist, effort.recall) if is_met else None

    rng = np.random.default_rng(seed)
    sample = rows[rng.choice(n_rows, _N_TRIAL_QUERIES, replace=False)]
    # A fitted row's first neighbour is itself, and finding that says nothing about the recall.
    counted_share = (k - 1) / k
    target = 1 - (1 - recall) * counted_share
    fitted_effort = effort_for(sample, target, least=Effort(1, min_shortlist, recall=0.0))
    if fitted_effort is None:
        return None
    fitted_effort = fitted_effort._replace(recall=1 - (1 - fitted_effort.recall) / counted_share)
    # Under cosine, `prepare_rows` scales the rows to unit length, so that only directions count.
    new_queries = _synthetic_queries(as_metric(metric).prepare_rows(sample), rng)
    # New queries may also be like the rows, and so need at least their effort.
    return Tuned(index, fitted_effort, effort_for(new_queries, recall, least=fitted_effort))


def _synthetic_queries(sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw queries from the normal distribution with the sample's mean and covariance.

    A fitted row, even one that is held out, is an easy query if it has copies, near copies or a
    tight cluster around it. A new query may have no such neighbours, and these have none.
    """
    mean = sample.mean(axis=0)
    count = len(sample)
    # Random combinations of the centred rows have their covariance, without a d × d factorisation.
    return mean + rng.normal(scale=count**-0.5, size=(count, count)) @ (sample - mean)


class NeighborsTransformer(
    PickledByName, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator
):
    """A quick, approximate replacement for scikit-learn's `KNeighborsTransformer`.

    It may miss a few neighbours, but every distance that it gives is exact. `fit` keeps X, builds
    an index, and finds how much of it to search: for X itself by trying a sample of the rows, and
    for new queries by trying random ones with the rows' mean and covariance. Where an index would
    not pay, as for sparse X or under 20,000 rows, searches are exact.

    Parameters
    ----------
    n_neighbors : int, default 15
        In "distance" mode each row gets one more, since a fitted row is its own first neighbour.
    mode : {"distance", "connectivity"}, default "distance"
        Whether the graph holds distances or ones.
    metric : {"euclidean", "cosine"}, default "euclidean"
        The Euclidean distance, not squared, or 1 − cosine.
    recall : float, default 0.98
        The share of true neighbours to find, for fitted rows and new queries. 1 searches exactly.
    random_state : int, Generator, RandomState or None, default 0
    n_jobs : int or None
        Threads; None uses every core.

    Attributes
    ----------
    index_ : BinaryIndex or None
        None if searches are exact.
    n_probe_, shortlist_ : int or None
        The cells that a search for the fitted rows scans, and the rows that it then re-ranks.
    query_n_probe_, query_shortlist_ : int or None
        The cells scanned and the rows re-ranked for new queries, or None if those are exact.
    recall_ : float
        The lower of the two trials' recalls. Queries unlike the rows may fare worse.
    n_samples_fit_, n_features_in_ : int

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from hashing import NeighborsTransformer
    >>> graph = NeighborsTransformer(n_neighbors=2).fit_transform(load_digits().data)
    >>> graph[0].indices.tolist(), graph[0].data.round(1).tolist()
    ([0, 877, 1365], [0.0, 11.0, 12.8])
    """

    index_: BinaryIndex | None
    n_probe_: int | None
    shortlist_: int | None
    query_n_probe_: int | None
    query_shortlist_: int | None
    n_features_in_: int

    def __init__(
        self,
        n_neighbors: int = 15,
        mode: str = "distance",
        metric: str = "euclidean",
        *,
        recall: float = 0.98,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Vectors, y: object = None) -> "Self":
        """Index the (n, d) rows among which to search. X is not copied, so do not change it."""
        k = self._neighbors_per_row()
        seed = draw_seed(self.random_state)
        metric = check_choice("metric", self.metric, _METRICS)
        recall = check_share("recall", self.recall)
        thread_count(self.n_jobs)  # only to check the argument
        # Become unfitted first, or a failure would leave a mixture of this fit and the last.
        self.__dict__.pop("_rows", None)
        # `as_plain` converts tensors, and columns whose cells are vectors, to NumPy arrays.
        rows = validate_data(self, as_plain(X), order="C", **_VALIDATION_OPTIONS)
        indexed = tuned_index(rows, k, metric, recall, seed, self.n_jobs)
        self.index_, fitted_effort, query_effort = indexed or (None, None, None)
        self.n_probe_, self.shortlist_, fitted_recall = fitted_effort or _EXACT_EFFORT
        self.query_n_probe_, self.query_shortlist_, query_recall = query_effort or _EXACT_EFFORT
        self.recall_ = min(fitted_recall, query_recall)
        # The graph has a column for each fitted row, which `get_feature_names_out` must name.
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        self._metric = metric
        self._tuned_for = k
        self._rows = rows
        return self

    def transform(self, X: Vectors) -> sparse.csr_matrix:
        """Return the (m, n) graph from each row of X to its neighbours, nearest first."""
        return self.kneighbors_graph(X, self._neighbors_per_row(), self.mode)

    def kneighbors_graph(
        self, X: Vectors | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> sparse.csr_matrix:
        """Return the results of `kneighbors` as a sparse (m, n) graph.

        Distances of zero are stored like any others.
        """
        is_weighted = check_choice("mode", mode, _MODES) == "distance"
        distances, rows = self.kneighbors(X, n_neighbors)
        weights = distances.ravel() if is_weighted else np.ones(rows.size)
        indptr = np.arange(0, rows.size + 1, rows.shape[1])
        is_array = get_config().get("sparse_interface") == "sparray"
        graph_type = sparse.csr_array if is_array else sparse.csr_matrix
        return graph_type((weights, rows.ravel(), indptr), shape=(len(rows), self.n_samples_fit_))

    def kneighbors(
        self, X: Vectors | None = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Neighbors | np.ndarray:
        """Return distances and row numbers, each (m, n_neighbors), nearest first.

        Without X, find the neighbours of each fitted row, other than itself.
        """
        check_is_fitted(self)
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        k = check_integer("n_neighbors", k, 1)
        if X is None:  # each row's first neighbour is itself, and is dropped
            distances, rows = (array[:, 1:] for array in self._nearest(self._rows, k + 1))
        else:
            queries = validate_data(self, as_plain(X), reset=False, **_VALIDATION_OPTIONS)
            distances, rows = self._nearest(queries, k)
        return (distances, rows) if return_distance else rows

    def _neighbors_per_row(self) -> int:
        """Return the entries in a row of `transform`: `n_neighbors`, plus 1 in "distance" mode."""
        is_weighted = check_choice("mode", self.mode, _MODES) == "distance"
        return check_integer("n_neighbors", self.n_neighbors, 1) + is_weighted

    def _nearest(self, queries: Matrix, k: int) -> Neighbors:
        """Return each query's k nearest fitted rows: distances (not squared) and indices.

        If the queries are the fitted rows, each one's first neighbour is itself.
        """
        if k > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors is too large: {k} rows are needed, counting a row as its own "
                f"neighbour, but n_samples_fit = {self.n_samples_fit_}"
            )
        are_fitted = _are_equal(queries, self._rows)
        # Neighbours beyond the k that was tuned for may lie outside a fitted row's cluster of
        # copies. They are then as hard to find as a new query's, and need that effort.
        if are_fitted and k <= self._tuned_for:
            n_probe, shortlist = self.n_probe_, self.shortlist_
        else:
            n_probe, shortlist = self.query_n_probe_, self.query_shortlist_
        if self.index_ is None or n_probe is None or shortlist is None:
            distances, rows = exact_search(self._rows, queries, k, self._metric, self.n_jobs)
        else:
            growth = ceil_div(k, self._tuned_for)  # a larger k gets effort in proportion
            distances, rows = self.index_.search(
                queries,
                k,
                n_probe=growth * n_probe,
                rerank=self._rows,
                shortlist=growth * shortlist,
            )
        if not np.isfinite(distances).all():
            raise ValueError("X has values so large that squared distances overflow; scale it down")
        if are_fitted:
            _put_self_first(distances, rows)
        if self._metric == "euclidean":
            distances = np.sqrt(distances)
        return distances, rows

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickle. One from release 0.3 has the same effort for all queries."""
        super().__setstate__(state)
        if "n_probe_" in state and "query_n_probe_" not in state:
            self.query_n_probe_, self.query_shortlist_ = self.n_probe_, self.shortlist_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_rows")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _are_equal(first: Matrix, second: Matrix) -> bool:
    """Tell whether two matrices, dense or sparse, have the same shape and values."""
    if first is second or first.shape != second.shape:
        return first is second
    if sparse.issparse(first) or sparse.issparse(second):
        return (sparse.csr_array(first) != sparse.csr_array(second)).nnz == 0
    return np.array_equal(first, second)


def _put_self_first(distances: np.ndarray, rows: np.ndarray) -> None:
    """Make each fitted row its own first neighbour, at distance 0, changing the results in place.

    Estimators drop that first neighbour without looking at it. A search may have put a copy of the
    row there, or have missed the row, in which case the last neighbour makes room.
    """
    for query in np.flatnonzero(rows[:, 0] != np.arange(len(rows))):
        others = np.flatnonzero(rows[query] != query)[: rows.shape[1] - 1]
        distances[query, 1:], rows[query, 1:] = distances[query, others], rows[query, others]
        rows[query, 0] = query
    distances[:, 0] = 0
