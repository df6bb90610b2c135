"""One consistent state of an index's rows. A change makes a new one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hashing.index.columns.column import joined
from hashing.index.columns.ids import Ids
from hashing.index.columns.numbers import Numbers
from hashing.index.contents.generation import Generation
from hashing.index.contents.segment import Segment
from hashing.index.given_ids import GivenIds, check_selection, check_unsigned, kind_of
from hashing.index.rankers.ranker import Ranker
from hashing.io.errors import listing
from hashing.runtime.forks import cached_property


@dataclass(frozen=True, eq=False)
class Contents:
    """At least one generation, oldest first. New rows go to the last."""

    generations: tuple[Generation[Any], ...]
    n_added: int = 0

    @classmethod
    def empty(cls, ranker: Ranker[Any]) -> "Contents":
        return cls((Generation(ranker, (Segment.of(ranker.empty(), np.empty(0, np.int64)),)),))

    @cached_property
    def segments(self) -> list[Segment[Any]]:
        return [segment for generation in self.generations for segment in generation.segments]

    def __len__(self) -> int:
        return sum(segment.n_live for segment in self.segments)

    @property
    def id_kind(self) -> str:
        return "no" if (ids := self.segments[0].ids) is None else ids.kind

    @cached_property
    def ids(self) -> np.ndarray | None:
        columns = [each.live(each.ids) for each in self.segments if each.ids is not None]
        return joined(columns).values if columns else None

    def codes(self) -> np.ndarray:
        parts = [
            each.codes.packed(each.live_positions() if each.n_live < len(each) else slice(None))
            for each in self.segments
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def decoded(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors of these row numbers, and a mask of those that are live."""
        width = self.generations[0].ranker.schema.width
        vectors, is_live = np.zeros((len(numbers), width)), np.zeros(len(numbers), bool)
        for generation in self.generations:
            for segment in generation.segments:
                positions, owners = segment.find(numbers, by_number=True)
                is_live[owners], is_coded = True, ~segment.blanks.at(positions)
                standardised = generation.ranker.decode(segment.codes.take(positions[is_coded]))
                vectors[owners[is_coded]] = generation.ranker.standardiser.undo(standardised)
        return vectors, is_live

    def selection(self, given: GivenIds, name: str) -> np.ndarray:
        return check_selection(given, name, self.id_kind if self.n_added else None)

    def check_ids_match(self, ids: np.ndarray | None) -> None:
        if self.n_added and self.id_kind != kind_of(ids):
            raise ValueError(
                f"the index has {self.id_kind} ids, but this batch has {kind_of(ids)} ids"
            )

    def extended(self, segment: Segment[Any], ids: np.ndarray | None) -> "Contents":
        """With rows that the last generation coded, which get the next numbers."""
        self.check_ids_match(ids)
        contents, held = self, self.segments[0].ids
        if ids is not None and held is not None and held.dtype != ids.dtype:
            ids = check_unsigned(ids)
            contents = self.changed(_unsigned)
        numbers = Numbers(self.n_added, len(segment))
        segment = replace(segment, numbers=numbers, ids=None if ids is None else Ids(ids))
        *earlier, last = contents.generations
        return Contents((*earlier, last.extended(segment)), numbers.stop)

    def without(self, ids: GivenIds) -> "Contents":
        """After removing every row that has one of these ids."""
        wanted = self.selection(ids, "the list to remove")
        found = {segment: segment.find(wanted) for segment in self.segments}
        unknown = np.delete(wanted, np.concatenate([owners for _, owners in found.values()]))
        if len(unknown):
            what = "row numbers" if self.id_kind == "no" else "ids"
            shown = listing(map(repr, unknown.tolist()), 5)
            raise ValueError(
                f"nothing was removed, since these {what} are not in the index: {shown}"
            )
        marked = self.changed(lambda segment: segment.without(found[segment][0]))
        return replace(self, generations=tuple(each.thinned() for each in marked.generations))

    def changed(self, change: Callable[[Segment[Any]], Segment[Any]]) -> "Contents":
        generations = (each.holding(map(change, each.segments)) for each in self.generations)
        return replace(self, generations=tuple(generations))

    def compacted(self) -> "Contents":
        if len(self.segments) == len(self.generations) and len(self) == sum(
            map(len, self.segments)
        ):
            return self
        return replace(self, generations=tuple(each.compacted() for each in self.generations))


def _unsigned(segment: Segment[Any]) -> Segment[Any]:
    if segment.ids is None or segment.ids.dtype == np.uint64:
        return segment
    return replace(segment, ids=Ids(check_unsigned(segment.ids.values)))
