"""Row numbers, which count all rows ever added and so stay when others are dropped."""

from collections.abc import Sequence

import numpy as np

from hashing.index.columns.column import Column
from hashing.io.storage.archive import Arrays
from hashing.runtime.jit import frozen, inlined, kernel
from hashing.runtime.simd import lowest_bit, popcount
from hashing.search.cells.scores import first_at_least

_ONE, _NO_WORDS = np.uint64(1), np.empty(0, np.uint64)


@kernel
def _running_counts(words: np.ndarray) -> np.ndarray:
    before = np.zeros(len(words) + 1, np.int64)
    for w in range(len(words)):
        before[w + 1] = before[w] + popcount(words[w])
    return before


@inlined
def number_at(numbers: tuple[int, np.ndarray, np.ndarray], position: int) -> int:
    """Of `Numbers.as_tuple`."""
    first, words, before = numbers
    w = first_at_least(before, position + 1) - 1
    if w == len(words):
        return first + 64 * w + position - before[w]
    word = words[w]
    for _ in range(position - before[w]):
        word &= word - _ONE
    return first + 64 * w + lowest_bit(word)


@kernel
def _numbers_at(numbers: tuple[int, np.ndarray, np.ndarray], positions: np.ndarray) -> np.ndarray:
    values = np.empty(len(positions), np.int64)
    for i in range(len(positions)):
        values[i] = number_at(numbers, positions[i])
    return values


@kernel
def _positions_of(words: np.ndarray, rows: np.ndarray, before: np.ndarray) -> np.ndarray:
    positions = np.empty(len(rows), np.int64)
    for i, row in enumerate(rows):
        if row >> 6 >= len(words):
            positions[i] = before[-1] + row - 64 * len(words)
        else:
            word, bit = words[row >> 6], _ONE << np.uint64(row & 63)
            positions[i] = before[row >> 6] + popcount(word & (bit - _ONE)) if word & bit else -1
    return positions


class Numbers(Column):
    """`size` ascending numbers from `first` on, at two bits for each that they span.

    `words` have a bit for each, lowest first, that is 0 where one is skipped. None is beyond them.
    """

    def __init__(self, first: int, size: int, words: np.ndarray = _NO_WORDS) -> None:
        self.first, self._size, self._words = int(first), size, frozen(words)
        self._before = _running_counts(self._words) if len(words) else np.zeros(1, np.int64)
        self.stop = first + size + 64 * len(words) - int(self._before[-1])

    @classmethod
    def of(cls, values: np.ndarray, span: range | None = None) -> "Numbers":
        """They are held as part of `span`, by default the shortest that will do."""
        span = span or (range(values[0], values[-1] + 1) if len(values) else range(0))
        if len(span) == len(values):
            return cls(span.start, len(values))
        bits = np.zeros(len(span) + -len(span) % 64, bool)
        bits[values - span.start], bits[len(span) :] = True, True
        words = np.packbits(bits, bitorder="little").view("<u8")
        return cls(span.start, len(values), words[: len(np.trim_zeros(~words, "b"))].copy())

    def __len__(self) -> int:
        return self._size

    @property
    def nbytes(self) -> int:
        return 2 * self._words.nbytes

    @property
    def values(self) -> np.ndarray:
        return self.at(np.arange(self._size))

    def arrays(self) -> Arrays:
        return {"stored_rows": self._words} if len(self._words) else {}

    def at(self, positions: np.ndarray) -> np.ndarray:
        if len(self._words) == 0:
            return positions + self.first if self.first else positions
        flat = frozen(positions.ravel(), np.int64)
        return _numbers_at(self.as_tuple(), flat).reshape(positions.shape)

    def as_tuple(self) -> tuple[int, np.ndarray, np.ndarray]:
        return self.first, self._words, self._before

    def find(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of those numbers that it has, and where each one is in `wanted`."""
        owners = np.flatnonzero((wanted >= self.first) & (wanted < self.stop))
        positions = wanted[owners].astype(np.int64) - self.first
        if len(self._words) == 0:
            return positions, owners
        positions = _positions_of(self._words, frozen(positions), self._before)
        return positions[positions >= 0], owners[positions >= 0]

    def shifted(self, offset: int) -> "Numbers":
        return Numbers(self.first + offset, self._size, self._words)

    def take(self, positions: np.ndarray) -> "Numbers":
        return self.of(self.at(positions))

    @classmethod
    def join(cls, columns: Sequence["Numbers"]) -> "Numbers":
        first, size = columns[0].first, sum(map(len, columns))
        if columns[-1].stop - first == size:
            return cls(first, size)
        return cls.of(np.concatenate([column.values for column in columns]))
