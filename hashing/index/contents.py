"""One consistent state of an index's rows. A change makes a new one."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from hashing.index.ids import Column, kind_of
from hashing.index.ranker import Ranker, Stored
from hashing.search.topk import Neighbors, merge

# A segment is joined to the next unless it is this many times as long. So there are few
# segments, and no row is copied often.
_GROWTH = 4
_SHORTEST = 4096  # rows; scanning fewer on their own costs more than copying them


@dataclass(frozen=True)
class Contents(Generic[Stored]):
    """At least one segment, and the user's id of each row unless there are none."""

    segments: tuple[Stored, ...]
    id_column: Column

    @classmethod
    def of(cls, segment: Stored, ids: np.ndarray | None = None) -> "Contents[Stored]":
        return cls((segment,), Column.of(np.empty(0, np.int64) if ids is None else ids))

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    @property
    def ids(self) -> np.ndarray | None:
        return self.id_column.rows if self.id_column.size else None

    @property
    def nbytes(self) -> int:
        arrays = [array for segment in self.segments for array in segment.arrays().values()]
        return sum(array.nbytes for array in arrays) + self.id_column.rows.nbytes

    def ids_of(self, rows: np.ndarray) -> np.ndarray:
        """The user's ids, or the row numbers themselves."""
        return self.id_column.rows[rows] if self.id_column.size else rows

    def check_ids_match(self, ids: np.ndarray | None) -> None:
        held, given = kind_of(self.ids), kind_of(ids)
        if len(self) and held != given:
            raise ValueError(f"the index has {held} ids, but this batch has {given} ids")

    def extended(self, segment: Stored, ids: np.ndarray | None) -> "Contents[Stored]":
        self.check_ids_match(ids)
        kept, joined = [each for each in self.segments if len(each)], [segment]
        while kept and len(kept[-1]) < max(_SHORTEST, _GROWTH * sum(map(len, joined))):
            joined.insert(0, kept.pop())
        id_column = self.id_column if ids is None else self.id_column.extended(ids)
        return Contents((*kept, segment.join(joined)), id_column)

    def compacted(self) -> "Contents[Stored]":
        """The same rows in one segment."""
        return replace(self, segments=(self.segments[0].join(self.segments),))

    def best(
        self, ranker: Ranker[Stored], queries: np.ndarray, k: int, n_jobs: int | None
    ) -> Neighbors:
        """Scores and row numbers of the best k rows for each prepared query."""
        found, first_row = [], 0
        for segment in self.segments:
            scores, rows = ranker.best(segment, queries, k, n_jobs)
            found.append((scores, rows + first_row))
            first_row += len(segment)
        return found[0] if len(found) == 1 else merge(found, k)
