"""Encoders that need no autoencoder: thresholded PCA, ITQ and random hyperplanes."""

from math import isqrt

import numpy as np
from scipy import linalg

from hashing.codec import Affine
from hashing.runtime.progress import Progress
from hashing.training.data.blocks import POSITIONS
from hashing.training.data.features import Features

ITQ_ITERATIONS = 50
LONGEST_PLAIN_ITQ = 128

_SAMPLE_ROWS, _ROWS_PER_COMPONENT = 20_000, 48
_MOMENTUM = 0.9
_TOLERANCE = 4e-4  # the gain in agreement, as a share, that an iteration is worth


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


def _align(
    features: np.ndarray, positions: np.ndarray, rotation: np.ndarray, stride: int, turn: int
) -> tuple[np.ndarray, int]:
    leading = features[positions % stride == turn if stride > 1 else slice(None), : len(rotation)]
    signs = leading @ rotation
    overlap = leading.T @ np.copysign(np.float32(1), signs, out=signs)
    return overlap.astype(np.float64), len(leading)


def _prime_stride(n_rows: int, wanted: int) -> int:
    """Rows that take turns among a few classes would defeat a stride with a small factor."""
    strides = range(n_rows // wanted, 2, -1)
    return next((n for n in strides if all(n % d for d in range(2, isqrt(n) + 1))), 1)


def fit_itq(
    features: Features,
    n_bits: int,
    n_iter: int,
    is_quick: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Affine, list[float]]:
    """Iterative quantisation: min ‖B − VR‖² over signs B and rotations R of the components V.

    With more bits than components R is wide, with orthonormal rows. The quick form takes a new
    sample for each iteration, looks ahead along the last step, and stops once it gains little.
    Returns the encoder and the mean squared quantisation error per row after each iteration.
    """
    data, rank = features.data, min(n_bits, len(features.variances))
    wanted = max(_SAMPLE_ROWS, _ROWS_PER_COMPONENT * rank) if is_quick else data.n_rows
    stride, momentum = _prime_stride(data.n_rows, wanted), _MOMENTUM * is_quick
    cycle = min(max(stride, 3), 7)  # of iterations; after a whole stride the same sample returns
    rotation = previous = random_rotation(rank, n_bits, rng)
    agreements: list[float] = []
    for iteration in range(n_iter):
        ahead = (rotation + momentum * (rotation - previous)).astype(np.float32)
        overlap, count = data.blocks.sum(
            _align, features.values, POSITIONS, ahead, stride, iteration % stride
        )
        rotation, previous = _nearest_rotation(overlap), rotation
        agreements.append(float(np.vdot(overlap, rotation)) / count)
        earlier = agreements[-1 - cycle] if is_quick and iteration >= cycle else 0.0
        has_settled = agreements[-1] < (1 + cycle * _TOLERANCE) * earlier
        progress("Rotating", n_iter if has_settled else iteration + 1, n_iter)
        if has_settled:
            break
    energy = n_bits + float(features.variances[:rank].sum())
    encoder = Affine.of(np.pad(rotation, ((0, len(features.variances) - rank), (0, 0))))
    return encoder, [energy - 2 * agreement for agreement in agreements]
