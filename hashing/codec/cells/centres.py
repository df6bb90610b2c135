"""Which of some centres each row is nearest to."""

import numpy as np

from hashing.runtime.products import PackedMatrix
from hashing.runtime.spans import spans

_BLOCK_SCORES = 2**17


class NearestCentre:
    """For (n_centres, d) float32 centres. A row's answer does not depend on its batch."""

    def __init__(self, centres: np.ndarray) -> None:
        self._products = PackedMatrix(centres)
        self._halves = np.einsum("ij,ij->i", centres, centres) / 2

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) float32 to (n,) uint32."""
        nearest = np.empty(len(rows), np.uint32)
        for block in spans(len(rows), max(32, _BLOCK_SCORES // len(self._halves) // 32 * 32)):
            scores = self._products(rows[block])
            scores -= self._halves
            nearest[block] = scores.argmax(axis=1)
        return nearest
