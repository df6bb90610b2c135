"""A segment whose rows are grouped by cell, as an inverted file's are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hashing.codec.cells import CellCodes
from hashing.io.archive import Arrays
from hashing.runtime.jit import kernel

MOST_ROWS = 2**32 - 1


@kernel
def _rows_by_cell(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A stable counting sort, with no 8-byte numbers for each row."""
    rows, free = np.empty(len(cells), np.uint32), edges.copy()
    for row, cell in enumerate(cells):
        rows[free[cell]] = row
        free[cell] += 1
    return rows


@kernel
def _permute(codes: np.ndarray, order: np.ndarray) -> None:
    """codes[:] = codes[order], along the cycles of the order and so without a copy."""
    placed, width = np.zeros(len(codes), np.bool_), codes.shape[1]
    for first in range(len(codes)):
        slot = np.int64(first)
        while not placed[slot]:
            placed[slot], source = True, np.int64(order[slot])
            if source != first:
                for byte in range(width):
                    codes[slot, byte], codes[source, byte] = codes[source, byte], codes[slot, byte]
            slot = source


@dataclass(frozen=True, eq=False)
class CellSegment:
    """Slots hold the rows of cell 0 in the order added, then those of cell 1, and so on."""

    slot_codes: np.ndarray  # (n, n_bytes) uint8
    slot_rows: np.ndarray  # (n,) uint32
    cell_edges: np.ndarray  # (n_cells + 1,) int64, among the slots
    outside_slots: np.ndarray  # (m,) uint32, ascending: those whose scales need more than bytes
    outside_scales: np.ndarray  # (m, 2) float32

    @classmethod
    def of(cls, coded: CellCodes, is_outside: np.ndarray, n_cells: int) -> "CellSegment":
        """It takes over `coded.codes`, and reorders them in place."""
        if len(coded.cells) > MOST_ROWS:
            raise ValueError(f"an index with cells holds at most {MOST_ROWS:,} rows")
        edges = np.append(0, np.bincount(coded.cells, minlength=n_cells).cumsum())
        rows = _rows_by_cell(coded.cells, edges)
        _permute(coded.codes, rows)
        slots = np.flatnonzero(is_outside[rows]).astype(np.uint32)
        scales = coded.outside[np.searchsorted(np.flatnonzero(is_outside), rows[slots])]
        return cls(coded.codes, rows, edges, slots, scales)

    def __len__(self) -> int:
        return len(self.slot_rows)

    @cached_property
    def _slot_of_row(self) -> np.ndarray:
        slots = np.empty_like(self.slot_rows)
        slots[self.slot_rows] = np.arange(len(self), dtype=np.uint32)
        return slots

    @property
    def codes(self) -> np.ndarray:
        return self.slot_codes[self._slot_of_row]

    def arrays(self) -> Arrays:
        return {
            "codes": self.slot_codes,
            "rows": self.slot_rows,
            "cell_edges": self.cell_edges,
            "outside_slots": self.outside_slots,
            "outside_scales": self.outside_scales,
        }

    def in_slots(self, span: slice) -> CellCodes:
        """The rows of consecutive slots; their codes are a view."""
        counts = np.diff(np.clip(self.cell_edges, span.start, span.stop))
        cells = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)
        first, stop = np.searchsorted(self.outside_slots, (span.start, span.stop))
        return CellCodes(cells, self.slot_codes[span], self.outside_scales[first:stop])

    def take(self, rows: np.ndarray) -> "CellSegment":
        slots = self._slot_of_row[rows]
        cells = (np.searchsorted(self.cell_edges, slots, side="right") - 1).astype(np.uint32)
        is_outside = np.isin(slots, self.outside_slots)
        scales = self.outside_scales[np.searchsorted(self.outside_slots, slots[is_outside])]
        coded = CellCodes(cells, self.slot_codes[slots], scales)
        return self.of(coded, is_outside, len(self.cell_edges) - 1)

    @classmethod
    def join(cls, segments: Sequence["CellSegment"]) -> "CellSegment":
        if len(segments) == 1:
            return segments[0]
        first_rows = np.cumsum([0, *map(len, segments)])
        parts = [segment.in_slots(slice(0, len(segment))) for segment in segments]
        coded = CellCodes(*map(np.concatenate, zip(*parts, strict=True)))
        is_outside, rows = np.zeros(first_rows[-1], bool), np.empty(first_rows[-1], np.uint32)
        for segment, first in zip(segments, first_rows.tolist(), strict=False):
            is_outside[first:][segment.outside_slots] = True
            rows[first : first + len(segment)] = segment.slot_rows + np.uint32(first)
        joined = cls.of(coded, is_outside, len(segments[0].cell_edges) - 1)
        joined.slot_rows[:] = rows[joined.slot_rows]
        return joined
