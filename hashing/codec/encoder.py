"""Encoders: from standardised rows to bits."""

from typing import Protocol

import numpy as np

from hashing.codec.affine import Affine
from hashing.io.storage.archive import Arrays
from hashing.runtime.jit import frozen, kernel

DOUBTFUL = 4e-6  # of ‖x‖‖w‖: many times the rounding error of a float32 product


class Encoder(Protocol):
    """Gives each row a score for each bit; the bit is 1 where its score is above 0."""

    @property
    def n_bits(self) -> int: ...

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) float32 to (n, n_bits) float32."""

    def bits(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) float32 to (n, n_bits) uint8; a row has the same bits in any batch."""

    def arrays(self) -> Arrays:
        """What a file must hold to rebuild it."""


@kernel
def _threshold(
    rows: np.ndarray, products: np.ndarray, normals: np.ndarray, bias: np.ndarray, bits: np.ndarray
) -> None:
    """BLAS rounds a row differently from batch to batch, so scores near 0 are summed again."""
    n_bits, width = normals.shape
    for n in range(len(rows)):
        norm = np.float32(0)
        for i in range(width):
            norm += rows[n, i] * rows[n, i]
        doubt, n_doubtful = np.float32(DOUBTFUL * np.sqrt(norm)), 0
        for bit in range(n_bits):
            score = products[n, bit] + bias[bit]
            bits[n, bit] = score > 0
            n_doubtful += abs(score) < doubt
        for bit in range(n_bits if n_doubtful else 0):
            if abs(products[n, bit] + bias[bit]) < doubt:
                total = 0.0
                for i in range(width):
                    total += np.float64(rows[n, i]) * np.float64(normals[bit, i])
                bits[n, bit] = total + bias[bit] > 0


class AffineEncoder:
    """One hyperplane for each bit.

    Parameters
    ----------
    weights : ndarray of shape (d, n_bits), float32
        Its columns have unit length, or are zero.
    bias : ndarray of shape (n_bits,), float32
    """

    def __init__(self, weights: np.ndarray, bias: np.ndarray) -> None:
        self.weights, self.bias = weights, bias
        self._normals = frozen(weights.T)

    @classmethod
    def of(cls, planes: Affine) -> "AffineEncoder":
        """With the same hyperplanes as a map of any scale."""
        lengths = np.linalg.norm(planes.weights, axis=0)
        lengths[lengths == 0] = 1
        return cls(*Affine.of(planes.weights / lengths, planes.bias / lengths))

    @property
    def n_bits(self) -> int:
        return len(self.bias)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return Affine(self.weights, self.bias)(rows)

    def bits(self, rows: np.ndarray) -> np.ndarray:
        bits = np.empty((len(rows), self.n_bits), np.uint8)
        _threshold(rows, rows @ self.weights, self._normals, frozen(self.bias), bits)
        return bits

    def arrays(self) -> Arrays:
        return Affine(self.weights, self.bias).arrays("encoder")
