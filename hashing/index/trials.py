"""Trials: queries whose nearest rows are known, by which a search's recall is measured.

`Trial.of_vectors` finds the true neighbours among the original vectors. An index that has only
codes can still make its *own trial*, `Trial.of_codes`, in which the right answers are those of its
search of all cells. That measures what probing loses. What the codes lose can then only be
predicted, by `expected_loss`, from their error and the gaps between neighbours.

Without a user's queries, a trial takes rows as its queries. Those are *held out*: they and their
exact copies are left out of the trial's searches, where they would be far too easy to find.

A *row number* is a row's count among all rows ever added. A *snapshot* is one immutable state of an
index. It has one or more *generations*, each a trained quantizer with the rows that it coded.
"""

from dataclasses import dataclass, replace

import numpy as np

from hashing.exact.nearest import nearest_k
from hashing.exact.rerank import rerank
from hashing.index.snapshot import Snapshot
from hashing.ivf.codec import MAX_STANDARDISED
from hashing.ivf.waiting import FloatRows
from hashing.rows import Collection, Metric, Rows, Schema, Vectors, as_collection
from hashing.rows.chunked import for_each_part, rows_at, take_rows
from hashing.rows.collection import row_hashes
from hashing.runtime.process import cached_property
from hashing.runtime.progress import Progress, silent
from hashing.runtime.threads import spans, thread_map
from hashing.search.ranker import SearchParams
from hashing.training.sampling import sample_rows

# The queries of a trial. With so many, a recall@10 of 0.95 is right to about 0.003.
_MAX_QUERIES = 1000
# A trial with a large k has fewer queries, which bounds its time: as many as have so many results
# together, but at least `_MIN_QUERIES`.
_MAX_RESULTS = 20_000
_MIN_QUERIES = 200
# At most this share of the rows is held out, so that the rest are much like the whole index.
_MAX_HELD_OUT_SHARE = 0.2
# A trial lists this many times k rows for each query, and at least `_MIN_LISTED`. Rows beyond those
# seldom pass the k-th, unless the codes are far too short.
_LISTED_FACTOR = 3
_MIN_LISTED = 20
# A row ties with the k-th neighbour if their distances differ by at most this share. Under cosine,
# rounding also leaves copies of other lengths up to `_COSINE_ROUNDING` apart.
_TIE_SHARE = 1e-9
_COSINE_ROUNDING = 1e-28
# The codes that are unpacked at once to find copies. It is a round figure.
_HASHED_ROWS = 2**16
# The times that `expected_loss` draws the errors, so that a loss of 0.005 is right to a tenth.
_N_DRAWS = 4


def _are_searchable(rows: np.ndarray, snapshot: Snapshot) -> np.ndarray:
    """Return a mask of the (m, d) rows that no codec of a snapshot refuses as queries.

    An index keeps a row that is too large for its codecs as floats, but cannot search for it.
    """
    is_searchable = np.ones(len(rows), bool)
    for generation in snapshot.generations:
        if generation is not snapshot.waiting:
            sizes = np.abs(generation.ranker.standardiser.apply(rows))
            is_searchable &= (sizes < MAX_STANDARDISED).all(axis=1)
    return is_searchable


@dataclass(frozen=True, eq=False)
class Trial:
    """Some queries, and the nearest rows of each among those that are not held out."""

    queries: np.ndarray
    """(m, d), in the user's units."""
    k: int
    """The number of neighbours that count, which is at most the rows that are not held out."""
    distances: np.ndarray
    """(m, at least k), ascending, as a search reports them."""
    numbers: np.ndarray
    """The row numbers of those nearest rows."""
    sources: np.ndarray
    """The (m,) row numbers of the queries, or an empty array if the user gave them."""
    held_out: np.ndarray
    """The row numbers of the sources and of their copies."""
    metric: Metric
    originals: "_Originals | None" = None
    """The vectors by which the distances are true, or None if they are estimates."""

    @classmethod
    def of_vectors(
        cls,
        vectors: Rows,
        numbers: np.ndarray,
        queries: Collection | None,
        k: int,
        metric: Metric,
        seed: int,
        n_jobs: int | None,
        progress: Progress = silent,
    ) -> "Trial":
        """Return a trial of true neighbours among one or more vectors with ascending `numbers`."""
        rng = np.random.default_rng(seed)
        sources = held_out = np.empty(0, np.int64)
        if queries is not None:
            chosen = queries.read(sample_rows(len(queries), _query_count(k), rng))
        else:
            parts = for_each_part(vectors, _hashes_of_vectors, n_jobs, silent)
            hashes = np.concatenate([part for _, part in parts])
            sources, held_out = _hold_out(hashes, _query_count(k), rng)
            chosen = take_rows(vectors, sources).read(slice(None))
        others = np.delete(np.arange(len(vectors)), held_out)
        n_listed = min(_listed_count(k), len(others))
        distances, places = nearest_k(
            rows_at(vectors, others), Collection([chosen]), n_listed, metric, n_jobs, progress
        )
        return cls(
            queries=chosen,
            k=min(k, n_listed),
            distances=distances,
            numbers=numbers[others[places]],
            sources=numbers[sources],
            held_out=numbers[held_out],
            metric=metric,
            originals=_Originals(vectors, numbers, n_jobs),
        )

    @classmethod
    def of_codes(
        cls, snapshot: Snapshot, queries: Collection | None, k: int, n_jobs: int | None
    ) -> "Trial":
        """Return the own trial of an index that has cells and rows.

        Its queries are decoded rows unless some are given. Rows with equal codes count as copies.
        """
        rng = np.random.default_rng(0)
        n_listed = _listed_count(k)
        sources = held_out = np.empty(0, np.int64)
        if queries is not None:
            chosen = queries.read(sample_rows(len(queries), _query_count(k), rng))
        else:
            live, hashes = _hashes_of_codes(snapshot)
            sources, held_out = (live[each] for each in _hold_out(hashes, _query_count(k), rng))
            chosen, _ = snapshot.decoded(sources)
            is_usable = _are_searchable(chosen, snapshot)
            chosen, sources = chosen[is_usable], sources[is_usable]
        searched = snapshot.without_matches(held_out, by_number=True).live
        params = SearchParams(n_listed, n_probe=None, n_jobs=n_jobs, kept=k)
        distances, numbers = searched.nearest(Collection([chosen]), params)
        metric = snapshot.generations[0].ranker.standardiser.metric
        k = min(k, numbers.shape[1])
        return cls(chosen, k, distances, numbers, sources, held_out, metric)

    def searchable_in(self, snapshot: Snapshot) -> "Trial":
        """Return the trial without any held-out rows that are too large to be queries there."""
        if len(self.sources) == 0:
            return self
        is_usable = _are_searchable(self.queries, snapshot)
        names = ("queries", "distances", "numbers", "sources")
        return replace(self, **{name: getattr(self, name)[is_usable] for name in names})

    def _slack(self, distances: np.ndarray) -> np.ndarray:
        """Return by how much a distance may differ from each of these, and still tie with it."""
        rounding = _COSINE_ROUNDING if self.metric.changes_rows else 0
        return _TIE_SHARE * np.abs(distances) + rounding

    @cached_property
    def _cutoffs(self) -> np.ndarray:
        """The (m, 1) distances up to which a row counts as one of a query's k nearest."""
        kth_distances = self.distances[:, self.k - 1 : self.k]
        return kth_distances + self._slack(kth_distances)

    @cached_property
    def n_copies(self) -> float:
        """The number of a query's k nearest rows for each distinct distance among them, on average.

        It is 1 if no rows repeat. A search finds or misses the copies of a row together.
        """
        nearest = self.distances[:, : self.k]
        n_distinct = len(nearest) + np.count_nonzero(np.diff(nearest) > self._slack(nearest[:, 1:]))
        return nearest.size / n_distinct

    def recalls(self, numbers: np.ndarray) -> np.ndarray:
        """Return the share of each query's k nearest rows that are among its row of `numbers`.

        Any of the rows that tie with the k-th will do.
        """
        is_near = self.distances <= self._cutoffs
        # A key names a query and a row, so that one look-up serves all the queries.
        offsets = np.arange(len(numbers))[:, None] * (1 + max(numbers.max(), self.numbers.max()))
        keys = np.sort((self.numbers + offsets)[is_near])
        found = numbers + offsets
        n_found = (keys.take(keys.searchsorted(found), mode="clip") == found).sum(axis=1)
        # Where all the listed rows tie, others may tie too, and only their vectors can tell.
        is_unsure = is_near[:, -1] & (n_found < self.k)
        if self.originals is not None and is_unsure.any():
            distances = self.originals.best_distances(
                self.queries[is_unsure], numbers[is_unsure], self.k, self.metric
            )
            n_found[is_unsure] = (distances <= self._cutoffs[is_unsure]).sum(axis=1)
        return np.minimum(n_found / self.k, 1)

    def expected_loss(self, deviations: np.ndarray) -> np.ndarray:
        """Return the share of each query's neighbours that errors in the distances would displace.

        The errors are normal, with these standard `deviations` for the listed rows.
        """
        rng = np.random.default_rng(0)  # the same errors make the loss rise smoothly with them
        errors = rng.standard_normal((_N_DRAWS, *self.distances.shape), np.float32) * deviations
        chosen = np.argpartition(self.distances + errors, self.k - 1, axis=2)[:, :, : self.k]
        n_near = (self.distances <= self._cutoffs).sum(axis=1, keepdims=True)
        return (chosen >= n_near).mean(axis=(0, 2))


@dataclass(frozen=True, eq=False)
class _Originals:
    """The original vectors of the rows that have these ascending numbers."""

    vectors: Rows
    numbers: np.ndarray
    n_jobs: int | None

    def read(self, numbers: np.ndarray) -> np.ndarray:
        """Return the vectors of some distinct, ascending row numbers."""
        return take_rows(self.vectors, self.numbers.searchsorted(numbers)).read(slice(None))

    def best_distances(
        self, queries: np.ndarray, numbers: np.ndarray, k: int, metric: Metric
    ) -> np.ndarray:
        """Return the k least exact distances of each query from its row of `numbers`."""
        wanted, inverse = np.unique(numbers, return_inverse=True)
        vectors = Collection([self.read(wanted)])
        places = inverse.reshape(numbers.shape)
        distances, _ = rerank(vectors, queries, places, k, metric, 1.0, self.n_jobs)
        return distances


def check_queries(queries: Vectors | None, schema: Schema) -> Collection | None:
    """Return a user's trial queries as a collection, or raise a ValueError if they are unusable."""
    if queries is None:
        return None
    matrix = schema.as_matrix(queries, "queries")
    checked = schema.collection(matrix, "queries") if schema.width else as_collection(matrix)
    if len(checked) == 0:
        raise ValueError("queries has no rows; leave it out to measure on held-out rows")
    checked.check_finite()
    return checked


def _query_count(k: int) -> int:
    """Return the most queries in a trial for k neighbours."""
    return min(_MAX_QUERIES, max(_MIN_QUERIES, _MAX_RESULTS // k))


def _listed_count(k: int) -> int:
    """Return how many rows a trial for k neighbours lists for each query."""
    return max(_MIN_LISTED, _LISTED_FACTOR * k)


def _hashes_of_vectors(vectors: Collection, n_jobs: int | None, *_: object) -> np.ndarray:
    """Return a hash of each of one or more vectors."""
    blocks = vectors.blocks()
    return np.concatenate(thread_map(lambda block: row_hashes(vectors.read(block)), blocks, n_jobs))


def _hashes_of_codes(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending numbers of a snapshot's rows, and a hash of what it stores of each."""
    numbers = []
    hashes = []
    for segment in snapshot.segments:
        live = segment.live_positions()
        stored = segment.codes
        numbers.append(segment.numbers.at(live))
        for block in spans(len(live), _HASHED_ROWS):
            positions = live[block]
            is_floats = isinstance(stored, FloatRows)
            hashes.append(
                row_hashes(stored.vectors[positions] if is_floats else stored.packed(positions))
            )
    order = np.argsort(np.concatenate(numbers), kind="stable")
    return np.concatenate(numbers)[order], np.concatenate(hashes)[order]


def _hold_out(
    hashes: np.ndarray, max_queries: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows as queries, and return their ascending indices, and those of all their copies.

    `hashes` has one for each row, and equal ones mark copies. A row that has very many copies is
    passed over. If that leaves none, one row serves as a query without being held out.
    """
    max_held_out = int(_MAX_HELD_OUT_SHARE * len(hashes))
    sampled = sample_rows(len(hashes), max(1, min(max_queries, max_held_out)), rng)
    wanted, firsts = np.unique(hashes[sampled], return_index=True)
    places = wanted.searchsorted(hashes)
    copies = np.flatnonzero(wanted.take(places, mode="clip") == hashes)
    sizes = np.bincount(places[copies], minlength=len(wanted))
    order = rng.permutation(np.flatnonzero(sizes <= max_held_out / 2))
    kept = order[sizes[order].cumsum() <= max_held_out]
    if len(kept) == 0:
        return sampled[:1], sampled[:0]
    return np.sort(sampled[firsts[kept]]), copies[np.isin(places[copies], kept)]
