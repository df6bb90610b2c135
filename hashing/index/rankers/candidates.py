"""The rows that one search may return.

Blank rows are zero vectors under cosine. They are at the distance 1 from everything, which no code
can say, so they are kept from the scans and ranked by that one score.
"""

from collections.abc import Iterable
from typing import Generic

import numpy as np

from hashing.index.columns.column import Stored
from hashing.runtime.jit import frozen
from hashing.search.topk import EVERY_ROW, Neighbors, merge


class Allowed(Generic[Stored]):
    """Those of one segment, from a mask (None allows all) and the positions of its blank rows."""

    def __init__(self, stored: Stored, mask: np.ndarray | None, blanks: np.ndarray) -> None:
        self.stored, self.blanks = stored, blanks if mask is None else blanks[mask[blanks]]
        if len(self.blanks):
            mask = np.ones(len(stored), bool) if mask is None else mask.copy()
            mask[self.blanks] = False
        self.scanned = EVERY_ROW if mask is None else frozen(mask)
        self.cell_counts = stored.cell_counts(self.scanned)


class Candidates(Generic[Stored]):
    """Those of a generation, whose positions run through its segments end to end.

    Attributes
    ----------
    parts : list of (codes, their first position, their mask as kernels take it)
        What there is to scan.
    blanks : ndarray of int64
        The positions that are allowed but not scanned.
    cell_counts : ndarray of uint32
        The rows to scan in each cell.
    count, n_stored : int
        The rows to scan, and all of them.
    """

    def __init__(self, segments: Iterable[Allowed[Stored]]) -> None:
        self.parts: list[tuple[Stored, int, np.ndarray]] = []
        self.n_stored, blanks, counts = 0, [], np.zeros(1, np.int64)
        for allowed in segments:
            self.parts.append((allowed.stored, self.n_stored, allowed.scanned))
            blanks.append(allowed.blanks + self.n_stored)
            self.n_stored, counts = (
                self.n_stored + len(allowed.stored),
                counts + allowed.cell_counts,
            )
        self.blanks = np.concatenate(blanks)
        self.cell_counts, self.count = frozen(counts, np.uint32), int(counts.sum())

    def first_positions(self, count: int | None = None) -> np.ndarray:
        """Of all that are allowed, blank or not."""
        scanned = [
            first + (np.flatnonzero(mask) if len(mask) else np.arange(len(stored)))[:count]
            for stored, first, mask in self.parts
        ]
        return np.sort(np.concatenate([self.blanks, *scanned]))[:count]

    def with_blanks(self, found: Neighbors, score: float, k: int) -> Neighbors:
        """The best k of a scan's results and of the blank rows."""
        shape = (len(found[0]), min(k, len(self.blanks)))
        own = np.full(shape, score, found[0].dtype), np.broadcast_to(self.blanks[:k], shape)
        return merge([found, own], k)
