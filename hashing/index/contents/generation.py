"""A generation: one codec's ranker, and the segments that it coded."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from hashing.index.columns.column import Stored
from hashing.index.contents.segment import Segment
from hashing.index.rankers.candidates import Candidates
from hashing.index.rankers.ranker import Ranker, Shortcut
from hashing.runtime.forks import cached_property

# A segment is joined to the next unless it is this many times as long. So there are few
# segments, and no row is copied often.
_GROWTH = 4
_SHORTEST = 4096  # rows; scanning fewer on their own costs more than copying them
_MOST_REMOVED = 0.25  # of a segment's rows; beyond it they are dropped at once


@dataclass(frozen=True, eq=False)
class Generation(Generic[Stored]):
    """At least one segment, in the order added."""

    ranker: Ranker[Stored]
    segments: tuple[Segment[Stored], ...]

    def holding(self, segments: Iterable[Segment[Stored]]) -> "Generation[Stored]":
        return replace(self, segments=tuple(segments))

    def extended(self, segment: Segment[Stored]) -> "Generation[Stored]":
        kept, last = [each for each in self.segments if len(each)], [segment]
        while kept and len(kept[-1]) < max(_SHORTEST, _GROWTH * sum(map(len, last))):
            last.insert(0, kept.pop())
        return self.holding([*kept, Segment.join(last)])

    def thinned(self) -> "Generation[Stored]":
        """Without the removed rows of segments that have many, unless those are in a file."""
        return self.holding(
            each
            if each.is_mapped or each.n_live >= (1 - _MOST_REMOVED) * len(each)
            else each.compacted()
            for each in self.segments
        )

    def compacted(self) -> "Generation[Stored]":
        """The live rows, in one segment."""
        return self.holding([Segment.join([each.compacted() for each in self.segments])])

    def candidates(self, wanted: np.ndarray | None) -> Candidates[Stored]:
        """The live rows that have one of these ids; None allows all."""
        if wanted is None:
            return self._all_live
        return Candidates(segment.allowed(wanted) for segment in self.segments)

    @cached_property
    def shortcut(self) -> Shortcut | None:
        """For a search of all live rows."""
        return self.ranker.shortcut(self._all_live)

    def numbers_at(self, positions: np.ndarray) -> np.ndarray:
        """For positions that run through the segments end to end."""
        return self._read(positions, lambda segment, own: segment.numbers.at(own))

    def ids_at(self, positions: np.ndarray) -> np.ndarray:
        """The user's ids, or else the numbers."""
        if len(self.segments) == 1:  # as for most lone queries, which feel each call
            return self.segments[0].names.at(positions)
        return self._read(positions, lambda segment, own: segment.names.at(own))

    def _read(
        self, positions: np.ndarray, read: Callable[[Segment[Stored], np.ndarray], np.ndarray]
    ) -> np.ndarray:
        if len(self.segments) == 1:
            return read(self.segments[0], positions)
        values = np.empty(positions.shape, read(self.segments[0], positions[:0]).dtype)
        for segment in self.segments:
            is_own = positions.view(np.uint64) < len(segment)  # the earlier ones are negative
            values[is_own], positions = read(segment, positions[is_own]), positions - len(segment)
        return values

    @cached_property
    def _all_live(self) -> Candidates[Stored]:
        return Candidates(segment.all_allowed for segment in self.segments)
