"""A search of an index's contents: each generation's scan, blank rows, and re-ranking."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hashing.index.contents.contents import Contents
from hashing.index.contents.generation import Generation
from hashing.index.matching import RerankCheck
from hashing.index.rankers.models import HammingRanker
from hashing.index.rankers.ranker import Wish
from hashing.rows import Collection, Vectors
from hashing.rows.chunked import blank_rows
from hashing.rows.on_demand import OnDemand
from hashing.runtime.spans import spans
from hashing.search.exact.rerank import rerank
from hashing.search.topk import Neighbors, merge, stack

_QUERY_VALUES, _FETCHED_VALUES = 2**24, 2**26  # held at once
_FEW_QUERIES = 8


@dataclass(frozen=True)
class Search:
    """Of some queries, among the rows that have one of the `allowed` ids; None allows all."""

    contents: Contents
    queries: Collection
    allowed: np.ndarray | None

    def nearest(self, wish: Wish) -> Neighbors:
        """Distances by the codes, and ids."""
        if len(generations := self.contents.generations) == 1:  # its positions lead to the ids
            distances, positions = self._scan(generations[0], wish)
            return distances, generations[0].ids_at(positions)
        distances, numbers = self._numbered(wish)
        return distances, self._ids_of(numbers)

    def reranked(
        self, wish: Wish, vectors: Collection, length: int, check: RerankCheck
    ) -> Neighbors:
        """Exact distances and ids, for the best of a shortlist of that `length`."""
        standardiser = self.contents.generations[0].ranker.standardiser
        asked = self.queries.read(slice(None), check=False)
        _, shortlist = self._numbered(wish._replace(k=length))
        ranking = (wish.k, standardiser.metric, standardiser.scale, wish.n_jobs)
        if not (isinstance(vectors, OnDemand) and shortlist.size):
            distances, numbers = rerank(vectors, asked, shortlist, *ranking)
            check(self.contents, vectors, shortlist, vectors.read)
            return distances, self._ids_of(numbers)

        def of_group(group: slice) -> Neighbors:  # each read is dear, and must be sorted
            wanted, own = np.unique(shortlist[group], return_inverse=True)
            held, own = Collection([vectors.read(wanted)]), own.reshape(shortlist[group].shape)
            distances, places = rerank(held, asked[group], own, *ranking)
            check(
                self.contents,
                vectors,
                shortlist[group],
                lambda n: held.read(wanted.searchsorted(n)),
            )
            return distances, wanted[places]

        groups = spans(len(asked), _FETCHED_VALUES // (shortlist.shape[1] * vectors.shape[1]))
        distances, numbers = stack(list(map(of_group, groups)))
        return distances, self._ids_of(numbers)

    def within(self, radius: int, n_jobs: int | None) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Hamming distances and ids, which only one model's codes can give."""
        generation = self.contents.generations[0]
        if not isinstance(generation.ranker, HammingRanker):
            raise ValueError("radius search needs an index with ranking='hamming'")
        candidates = generation.candidates(self.allowed)
        distances, found = generation.ranker.within(candidates, self.queries, radius, n_jobs)
        return distances, [generation.ids_at(positions) for positions in found]

    def _numbered(self, wish: Wish) -> Neighbors:
        found = []
        for generation in self.contents.generations:
            distances, positions = self._scan(generation, wish)
            found.append((distances, generation.numbers_at(positions)))
        return found[0] if len(found) == 1 else merge(found, wish.k)

    def _scan(self, generation: Generation[Any], wish: Wish) -> Neighbors:
        ranker, queries, k = generation.ranker, self.queries, wish.k
        if self.allowed is None and (quick := _by_shortcut(generation, queries.as_array(), wish)):
            return quick
        candidates, most = generation.candidates(self.allowed), _QUERY_VALUES // queries.shape[1]
        parts = (
            [queries] if len(queries) <= most else map(queries.window, spans(len(queries), most))
        )
        prepared = (ranker.prepare(part, wish.n_jobs) for part in parts)
        found = stack([ranker.best(candidates, each, wish) for each in prepared])
        if len(candidates.blanks):
            found = candidates.with_blanks(found, ranker.blank_score, k)
        if len(blank := blank_rows(queries, ranker.standardiser.metric)):
            found[0][blank], found[1][blank] = ranker.blank_score, candidates.first_positions(k)
        return ranker.distances(found[0]), found[1]

    def _ids_of(self, numbers: np.ndarray) -> np.ndarray:
        ids = numbers
        for segment in self.contents.segments:
            if segment.ids is not None:
                ids = np.empty(numbers.shape, segment.ids.dtype) if ids is numbers else ids
                positions, owners = segment.numbers.find(numbers.ravel())
                ids.reshape(-1)[owners] = segment.ids.at(positions)
        return ids


def _by_shortcut(generation: Generation[Any], queries: object, wish: Wish) -> Neighbors | None:
    if type(queries) is not np.ndarray or queries.dtype.char not in "efd":
        return None
    fits = (
        queries.shape[1:] == (generation.ranker.schema.width,) and 0 < len(queries) <= _FEW_QUERIES
    )
    return generation.shortcut(queries, wish) if fits and generation.shortcut else None


def plain_nearest(contents: Contents, Q: Vectors, wish: Wish) -> Neighbors | None:
    """`Search.nearest` for a few ordinary queries in a NumPy array; None for anything else.

    To make a Collection of one query would take a good part of the time to answer it.
    """
    generation = contents.generations[0]
    if type(Q) is not np.ndarray or len(contents.generations) > 1 or generation.ranker.schema.names:
        return None
    found = _by_shortcut(generation, Q[None] if Q.ndim == 1 else Q, wish)
    return found and (found[0], generation.ids_at(found[1]))


def wrong_count(name: str, n_rows: int, n_added: int, n_live: int) -> ValueError:
    """For vectors that should be all those added to an index."""
    removed = ", counting the removed ones" if n_live < n_added else ""
    return ValueError(f"{name} has {n_rows} rows, but the index has {n_added}{removed}")
