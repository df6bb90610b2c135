"""All pairs of codes within a radius, by multi-index hashing (Norouzi, Punjani and Fleet, 2012).

Two codes that differ in at most r bits are equal on one of any r + 1 disjoint substrings, so each
substring sorts the codes into buckets, and only those in one bucket are compared. Buckets that are
still large are split again in the same way, for as long as that costs less than to compare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hashing.runtime.spans import even_spans
from hashing.runtime.threads import serial_blas, thread_count, thread_map
from hashing.search.hamming import buckets
from hashing.search.hamming.substrings import choose_substrings

MOST_CODES = 2**32 - 2

# In comparisons of one word: to sort a code into a table, and to choose substrings.
_SORTING, _CHOOSING = 40, 10**7
_SAMPLED_PAIRS = 2000
_HELD_HITS = 2**18


class _Table(NamedTuple):
    """Codes in buckets. It owns the pairs that agree on each `equal` substring and no `earlier`."""

    words: np.ndarray
    rows: np.ndarray
    edges: np.ndarray
    equal: tuple[np.ndarray, ...] = ()
    earlier: tuple[np.ndarray, ...] = ()


def _cost_share(count: int, n_bits: int) -> float:
    """The share of the pairs that so many tables leave to compare, with the best possible bits."""
    return count * 2.0 ** -(n_bits / count)


def tables_pay(database: np.ndarray, n_queries: int, radius: int) -> bool:
    """Whether they may, for one search of these packed codes."""
    spared = n_queries * len(database) * (1 - 2 * _cost_share(radius + 1, 8 * database.shape[1]))
    n_codes = n_queries + len(database)
    return spared > 2 * (radius + 1) * _SORTING * n_codes + _CHOOSING and n_codes <= MOST_CODES


def within_by_tables(
    database: np.ndarray, queries: np.ndarray, radius: int, n_jobs: int | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """`hamming_radius_search`, for codes as rows of words."""
    words, found = np.ascontiguousarray(np.vstack([queries, database]).T), [np.empty((0, 2), "u4")]
    NearPairs(radius, found.append, len(queries)).find(words, n_jobs)
    askers, rows = np.concatenate(found).T.astype(np.int64, order="C")
    distances = buckets.distances_between(words, askers, rows)
    order = np.lexsort((rows, distances, askers))
    cuts = np.bincount(askers, minlength=len(queries)).cumsum()[:-1]
    return np.split(distances[order], cuts), np.split(rows[order] - len(queries), cuts)


@dataclass(frozen=True)
class NearPairs:
    """Gives `take` each pair once, as (m, 2) uint32 with the lower row first, from any thread.

    With `n_queries`, a pair is of one of the first so many codes and of one of the others.
    """

    radius: int
    take: Callable[[np.ndarray], object]
    n_queries: int | None = None

    def find(self, words: np.ndarray, n_jobs: int | None) -> None:
        """Among the columns of `words`."""
        rows, edges = np.arange(words.shape[1], dtype=np.uint32), np.array([0, words.shape[1]])
        with serial_blas():
            self._search(_Table(words, rows, edges), thread_count(n_jobs))

    def _search(self, table: _Table, n_threads: int) -> None:
        starts, stops, sizes = table.edges[:-1], table.edges[1:], np.diff(table.edges)
        if self.n_queries is None:
            spans = np.column_stack([starts, stops - 1, starts, stops])[sizes > 1]
        else:
            middles = starts + np.add.reduceat(table.rows < self.n_queries, starts, dtype=np.int64)
            spans = np.column_stack([starts, middles, middles, stops])
            spans = spans[(starts < middles) & (middles < stops)]
        sizes = spans[:, 3] - spans[:, 0]
        n_pairs = (spans[:, 1] - spans[:, 0]) * ((spans[:, 3] - spans[:, 2]) / self._repeats)
        is_large = n_pairs > 2 * (self.radius + 1) * _SORTING * sizes
        masks = self._substrings(table, spans[is_large], n_pairs[is_large])
        if masks is None:
            self._compare(table, spans, n_threads if n_pairs.sum() > _CHOOSING else 1)
            return
        self._compare(table, spans[~is_large], n_threads)
        words, rows, edges = table.words, table.rows, np.append(0, sizes[is_large].cumsum())
        if edges[-1] < len(rows):
            kept = np.arange(edges[-1]) + np.repeat(
                spans[is_large, 0] - edges[:-1], sizes[is_large]
            )
            words, rows = words.take(kept, axis=1), rows[kept]

        def by_substring(number: int) -> None:
            equal, earlier = (*table.equal, masks[number]), (*table.earlier, *masks[:number])
            self._search(_Table(*buckets.split(words, rows, edges, equal[-1]), equal, earlier), 1)

        thread_map(by_substring, range(len(masks)), n_threads)

    @property
    def _repeats(self) -> int:
        """How often a bucket's two sides hold each pair."""
        return 2 if self.n_queries is None else 1

    def _substrings(
        self, table: _Table, spans: np.ndarray, n_pairs: np.ndarray
    ) -> np.ndarray | None:
        """Those by which to split these buckets, if that would pay."""
        total, count = n_pairs.sum(), self.radius + 1
        sorting = count * _SORTING * int((spans[:, 3] - spans[:, 0]).sum()) + _CHOOSING
        if total * (1 - _cost_share(count, 64 * len(table.words))) <= sorting:
            return None
        rng = np.random.default_rng(0)
        drawn = spans[rng.choice(len(spans), _SAMPLED_PAIRS, p=n_pairs / total)]
        one, other = (rng.integers(drawn[:, side], drawn[:, side + 1]) for side in (0, 2))
        differences = np.ascontiguousarray((table.words[:, one] ^ table.words[:, other]).T)
        masks, agreeing = choose_substrings(differences, count)
        return masks if 1.5 * (total * agreeing.sum() + sorting) < total else None

    def _compare(self, table: _Table, spans: np.ndarray, n_threads: int) -> None:
        if len(spans) == 1 and n_threads > 1:  # many shares, since the early rows have more to do
            first, stop, *others = spans[0].tolist()
            shares = even_spans(stop - first, 16 * n_threads)
            spans = np.array([[first + own.start, first + own.stop, *others] for own in shares])
        masks = np.array([*table.equal, *table.earlier], np.uint64).reshape(-1, len(table.words))

        def of_share(share: slice) -> None:
            left = spans[share]
            hits = np.empty((_HELD_HITS + (left[:, 3] - left[:, 2]).max(), 2), np.uint32)
            while len(left):
                count, n_done = buckets.compare(
                    table.words, table.rows, left, self.radius, masks, len(table.equal), hits
                )
                self.take(hits[:count].copy())
                left = left[n_done:]

        if len(spans):
            thread_map(of_share, even_spans(len(spans), 16 * n_threads - 15), n_threads)
