"""A linear decoder of signs, h = Wᵀz, and the search for each vector's best signs."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hashing.qp.anneal import Annealer
from hashing.runtime.forks import cached_property
from hashing.runtime.products import PackedMatrix


class Fit(NamedTuple):
    """The signs of some vectors u, and how their decoded vectors h compare with them."""

    bits: np.ndarray  # (n, n_bits) uint8
    sizes: np.ndarray  # (n,) float32: ‖h‖
    overlaps: np.ndarray  # (n,) float32: u·h

    @classmethod
    def of(cls, bits: np.ndarray, given: np.ndarray, decoded: np.ndarray) -> "Fit":
        sizes = np.sqrt(np.einsum("ij,ij->i", decoded, decoded))
        return cls(bits, sizes, np.einsum("ij,ij->i", given, decoded))


class BlockSolver:
    """Finds signs z that bring Wᵀz near a vector x, from the products Wx.

    `options` are the Annealer's.
    """

    def __init__(self, weights: np.ndarray, annealed: bool, **options: bool) -> None:
        gram = weights.astype(np.float64) @ weights.T.astype(np.float64)
        self._annealer = Annealer(gram, annealed, **options)
        self._offsets = gram.sum(axis=1).astype(np.float32)

    def bits(self, products: np.ndarray) -> np.ndarray:
        """(n, n_bits) uint8, 1 for a positive sign."""
        return self._annealer.solve((products + self._offsets) / 2)


def as_signs(bits: np.ndarray) -> np.ndarray:
    return 2 * bits.astype(np.float32) - 1


class SignDecoder:
    """Its bits come in blocks that are solved one at a time, so coding time is linear in them.

    The blocks of a layer decode to separate subspaces. Each further layer codes what the earlier
    ones left, which keeps the error falling at many bits a dimension. No result for a row
    depends on its batch.

    Parameters
    ----------
    weights : ndarray of shape (n_bits, d), float32
    layers : list of list of int
        The edges of each layer's blocks, among the bits. Bits after the last layer are unused.
    annealed : bool
        False only rounds the relaxed solution before the local search, for comparison.
    """

    def __init__(self, weights: np.ndarray, layers: list[list[int]], annealed: bool) -> None:
        self.weights, self.layers, self.annealed = weights, layers, annealed
        self.n_bits = self.first_bits = len(weights)  # searches scan them all

    @cached_property
    def _products(self) -> list[tuple[PackedMatrix, PackedMatrix]]:
        """For each layer: from vectors to their products with its weights, and from signs back."""
        weights = [self.weights[edges[0] : edges[-1]] for edges in self.layers]
        return [(PackedMatrix(own), PackedMatrix(own.T)) for own in weights]

    @cached_property
    def _solvers(self) -> dict[int, BlockSolver]:
        blocks = [block for edges in self.layers for block in pairwise(edges)]
        return {
            start: BlockSolver(self.weights[start:stop], self.annealed) for start, stop in blocks
        }

    def encode(self, rows: np.ndarray) -> Fit:
        """Of (n, d) float32."""
        bits, decoded = np.zeros((len(rows), len(self.weights)), np.uint8), np.zeros_like(rows)
        for edges, (project, decode) in zip(self.layers, self._products, strict=True):
            first, last = edges[0], edges[-1]
            products = project(rows - decoded)
            for start, stop in pairwise(edges):
                own = products[:, start - first : stop - first]
                bits[:, start:stop] = self._solvers[start].bits(own)
            decoded += decode(as_signs(bits[:, first:last]))
        return Fit.of(bits, rows, decoded)

    def decode(self, bits: np.ndarray) -> np.ndarray:
        """(n, n_bits) of 0 and 1 to (n, d) float32."""
        return as_signs(bits) @ self.weights

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The products of (n, d) points with the vector that each sign adds."""
        return points @ self.weights.T

    def __reduce__(self) -> tuple[object, ...]:
        """Workers get the weights, and pack them themselves."""
        return SignDecoder, (self.weights, self.layers, self.annealed)
