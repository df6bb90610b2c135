"""Fitting a dense decoder of short codes: start from the residuals' spectrum, then alternate."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from hashing.codec.cells.sign_decoder import BlockSolver, SignDecoder, as_signs
from hashing.runtime.spans import ceil_div, spans
from hashing.runtime.threads import thread_map
from hashing.training.cells.water_filling import EVEN_ROWS, carried_variances
from hashing.training.principal import leading_axes
from hashing.training.projections import random_rotation

_LAYER_BITS_PER_DIMENSION = 2.5  # beyond this, signs of one size resolve little more
_SHORTEST_LAYER = 64
_MOST_LAYERS = 6  # after which float32 has nothing left to code
_EFFICIENCY = 0.85
_BLOCK_ROWS = 512


def plan_layers(n_bits: int, width: int) -> list[list[int]]:
    """The first and last bit of each layer, for a multiple of 8 bits."""
    longest = max(_SHORTEST_LAYER, int(_LAYER_BITS_PER_DIMENSION * width) // 8 * 8)
    n_layers = min(ceil_div(n_bits, longest), _MOST_LAYERS)
    n_bytes = min(n_bits, n_layers * longest) // 8
    edges = (n_bytes * layer // n_layers * 8 for layer in range(n_layers + 1))
    return [list(layer) for layer in pairwise(edges)]


def spectral_weights(variances: np.ndarray, n_bits: int, rng: np.random.Generator) -> np.ndarray:
    """(n_bits, k) weights, by which random signs decode to what a code carries of k variances."""
    carried = carried_variances(variances, n_bits, _EFFICIENCY)
    weights = np.zeros((n_bits, len(variances)), np.float32)
    weights[:, : len(carried)] = random_rotation(len(carried), n_bits, rng).T * np.sqrt(carried)
    return weights


def _components(
    residuals: np.ndarray, count: int, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Variances and axes. Few rows are eked out with even ones, for the rows that come later."""
    (n_rows, width), n_even = residuals.shape, EVEN_ROWS * residuals.shape[1]
    values, axes = leading_axes(residuals, count, n_jobs)
    total = np.einsum("ij,ij->", residuals, residuals, dtype=np.float64)
    energy = max(total / n_rows, 1e-14) if total else 1.0
    return (np.maximum(values, 0) + n_even * energy / width) / (n_rows + n_even), axes


@dataclass(frozen=True)
class DecoderTrainer:
    """`report` is called after each layer, with its bits."""

    n_bits: int
    layers: list[list[int]]
    annealed: bool
    n_jobs: int | None
    report: Callable[[int], None]

    def fit(self, units: np.ndarray, rng: np.random.Generator) -> SignDecoder:
        """For any number of (n, d) float32 rows, which it overwrites."""
        width = units.shape[1]
        weights = np.zeros((self.n_bits, width), np.float32)
        for start, stop in self.layers:
            count = min(width, max(256, 2 * (stop - start)))
            variances, axes = _components(units, count, self.n_jobs)
            basis = np.ascontiguousarray(axes, np.float32)
            features = self._times(units, basis)
            fitted = self._alternate(features, spectral_weights(variances, stop - start, rng))
            weights[start:stop] = fitted @ basis.T
            if stop < self.layers[-1][1]:
                units -= self._times(self._signs(features, fitted), weights[start:stop])
            self.report(stop - start)
        return SignDecoder(weights, self.layers, self.annealed)

    def _alternate(self, features: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The Z-step and least squares in turn. `first` counts as one row for each bit."""
        weights, n_bits = first, len(first)
        for _ in range(5 if n_bits <= 128 else 2 if n_bits <= 256 else 1):
            signs = self._signs(features, weights)
            gram = signs.T @ signs + n_bits * np.eye(n_bits)
            cross = signs.T @ features + n_bits * first
            weights = linalg.solve(gram, cross, assume_a="pos").astype(np.float32)
        return weights

    def _signs(self, features: np.ndarray, weights: np.ndarray) -> np.ndarray:
        solver = BlockSolver(weights, self.annealed)
        return self._map(
            lambda rows: as_signs(solver.bits(rows @ weights.T)), features, len(weights)
        )

    def _times(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return self._map(lambda block: block @ matrix, rows, matrix.shape[1])

    def _map(
        self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, width: int
    ) -> np.ndarray:
        out = np.empty((len(rows), width), np.float32)

        def fill(block: slice) -> None:
            out[block] = function(rows[block])

        thread_map(fill, spans(len(rows), _BLOCK_ROWS), self.n_jobs)
        return out
