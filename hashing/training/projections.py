"""Encoders that need no autoencoder: thresholded PCA, ITQ and random hyperplanes."""

import numpy as np
from scipy import linalg

from hashing.codec import Affine
from hashing.runtime.progress import Progress
from hashing.training.features import Features

ITQ_ITERATIONS = 50


def principal_encoder(features: Features, n_bits: int) -> Affine:
    """The signs of the leading components; bits beyond the data's rank are always 0."""
    return Affine.of(np.eye(len(features.variances), n_bits))


def random_encoder(width: int, n_bits: int, rng: np.random.Generator) -> Affine:
    """Independent Gaussian hyperplanes through the mean."""
    return Affine.of(rng.standard_normal((width, n_bits)))


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The matrix with orthonormal rows that has the largest inner product with `matrix`."""
    left, _, right = linalg.svd(matrix, full_matrices=False, check_finite=False)
    return left @ right


def random_rotation(rank: int, n_bits: int, rng: np.random.Generator) -> np.ndarray:
    """(rank, n_bits) with orthonormal rows."""
    return _nearest_rotation(rng.standard_normal((rank, n_bits)))


def _align(features: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    leading = features[:, : len(rotation)]
    signs = np.copysign(np.float32(1), leading @ rotation)
    return (leading.T @ signs).astype(np.float64)


def fit_itq(
    features: Features, n_bits: int, n_iter: int, rng: np.random.Generator, progress: Progress
) -> tuple[Affine, list[float]]:
    """Iterative quantisation: min ‖B − VR‖² over signs B and rotations R of the components V.

    With more bits than components R is wide, with orthonormal rows. Returns the encoder and the
    mean squared quantisation error per row after each iteration.
    """
    rank = min(n_bits, len(features.variances))
    rotation = random_rotation(rank, n_bits, rng)
    errors = []
    for iteration in range(n_iter):
        overlap = features.data.blocks.sum(_align, features.values, rotation.astype(np.float32))
        rotation = _nearest_rotation(overlap)
        agreement = np.vdot(overlap, rotation) / features.data.n_rows
        errors.append(float(n_bits + features.variances[:rank].sum() - 2 * agreement))
        progress("Rotating", iteration + 1, n_iter)
    return Affine.of(np.pad(rotation, ((0, len(features.variances) - rank), (0, 0)))), errors
