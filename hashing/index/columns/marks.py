"""A yes or no for each row, where yes is rare."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hashing.index.columns.column import Column
from hashing.io.storage.archive import Arrays, expect


@dataclass(frozen=True, eq=False)
class Marks(Column):
    """The ascending positions of the marked rows among `size`, which a file calls `name`."""

    name: str
    size: int
    positions: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def restore(cls, name: str, size: int, arrays: Arrays) -> "Marks":
        if name not in arrays:
            return cls(name, size)
        positions = expect(arrays, name, (None,), np.int64)
        if (np.diff(positions, prepend=-1, append=size) <= 0).any():
            raise ValueError(f"{name} must be ascending rows of the index")
        return cls(name, size, positions)

    def __len__(self) -> int:
        return self.size

    def arrays(self) -> Arrays:
        return {self.name: self.positions} if len(self.positions) else {}

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Whether each of these rows is marked."""
        if len(self.positions) == 0:
            return np.zeros(len(positions), bool)
        return self.positions.take(self.positions.searchsorted(positions), mode="clip") == positions

    def marking(self, positions: np.ndarray) -> "Marks":
        """With these marked too, which are not yet."""
        new = np.unique(positions)
        return replace(
            self, positions=np.insert(self.positions, self.positions.searchsorted(new), new)
        )

    def take(self, positions: np.ndarray) -> "Marks":
        return Marks(self.name, len(positions), np.flatnonzero(self.at(positions)))

    @classmethod
    def join(cls, columns: Sequence["Marks"]) -> "Marks":
        ends = np.cumsum([column.size for column in columns]).tolist()
        parts = [each.positions + end - each.size for each, end in zip(columns, ends, strict=True)]
        return cls(columns[0].name, ends[-1], np.concatenate(parts))
