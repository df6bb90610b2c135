"""The decoder step: least squares from codes to centred targets."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hashing.codec import Affine

# Beyond this many bits eigenvectors take minutes, and a slight ridge does the same work.
_LONGEST_EXACT = 1024
_RIDGE = 1e-5


@dataclass(frozen=True)
class CodeMoments:
    """Sums over rows of [z, 1]ᵀ[z, 1] and [z, 1]ᵀx, which combine across blocks by `+`."""

    gram: np.ndarray
    cross: np.ndarray

    @classmethod
    def of(cls, bits: np.ndarray, targets: np.ndarray) -> "CodeMoments":
        design = np.ones((len(bits), bits.shape[1] + 1), np.float32)
        design[:, :-1] = bits
        return cls((design.T @ design).astype(np.float64), (design.T @ targets).astype(np.float64))

    def __add__(self, other: "CodeMoments") -> "CodeMoments":
        return CodeMoments(self.gram + other.gram, self.cross + other.cross)

    def fit_decoder(self) -> Affine:
        """The solution of least norm, so constant and duplicate bits do no harm."""
        n_rows = self.gram[-1, -1]
        bit_means, target_mean = self.gram[-1, :-1] / n_rows, self.cross[-1] / n_rows
        covariance = self.gram[:-1, :-1] / n_rows - np.outer(bit_means, bit_means)
        cross = self.cross[:-1] / n_rows - np.outer(bit_means, target_mean)
        if len(covariance) <= _LONGEST_EXACT:
            values, axes = np.linalg.eigh(covariance)
            kept = values > 1e-11
            weights = (axes[:, kept] / values[kept]) @ (axes[:, kept].T @ cross)
        else:
            covariance[np.diag_indices_from(covariance)] += _RIDGE
            weights = linalg.cho_solve(linalg.cho_factor(covariance, overwrite_a=True), cross)
        return Affine.of(weights, target_mean - bit_means @ weights)

    def error(self, decoder: Affine) -> float:
        """Mean ‖x − f(z)‖² for standardised rows, whose mean squared norm is 1."""
        stacked = np.vstack(decoder).astype(np.float64)
        explained = np.vdot(stacked, 2 * self.cross - self.gram @ stacked) / self.gram[-1, -1]
        return max(0.0, 1 - float(explained))
