"""The code that reconstructs each row best under a model's decoder."""

import numpy as np

from hashing.codec.affine import Affine
from hashing.qp.anneal import Annealer
from hashing.qp.local_search import flip_bits
from hashing.runtime.products import PackedMatrix


class FreeCoder:
    """Unlike the Z-step of training it uses no BLAS, so no row's result depends on its batch."""

    def __init__(self, decoder: Affine) -> None:
        weights = decoder.weights.astype(np.float64)
        self._gram, self._bias = (weights @ weights.T).astype(np.float32), decoder.bias
        self._annealer, self._times_gram = Annealer(self._gram), PackedMatrix(self._gram)
        self._project, self._decode = PackedMatrix(weights), PackedMatrix(weights.T)

    def bits(self, rows: np.ndarray, rival: np.ndarray) -> np.ndarray:
        """(n, d) float32 to (n, n_bits) uint8, each no worse than its row of `rival`."""
        pulls = self._project(rows - self._bias)
        bits = self._annealer.solve(pulls)
        slopes = self._times_gram(rival + bits) - 2 * pulls
        wins = np.einsum("ij,ij->i", rival.astype(np.float32) - bits, slopes) <= 0
        better = rival[wins].astype(np.float32)
        flip_bits(self._gram, better, self._times_gram(better) - pulls[wins])
        bits[wins] = better
        return bits

    def squared_errors(self, rows: np.ndarray, bits: np.ndarray) -> np.ndarray:
        gaps = rows - self._bias - self._decode(bits)
        return np.einsum("ij,ij->i", gaps, gaps)
