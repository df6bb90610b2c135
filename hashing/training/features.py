"""The training set: centred, scaled, and projected on its leading principal components."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hashing.rows import Standardiser, as_float64
from hashing.training.affine import Affine
from hashing.training.passes import Block, Passes, gather

_WIDEST_COVARIANCE = 2048
_POWER_ITERATIONS = 4
_NOISE_VARIANCE = 2e-7  # of the largest; below this a float32 covariance holds only rounding


@dataclass(frozen=True)
class _Extent:
    """Column sums and ranges, which combine across blocks by `+`."""

    total: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "_Extent") -> "_Extent":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Extent(self.total + other.total, low, high)


def _extent(block: Block, metric: str, n_rows: int) -> _Extent:
    given = block.rows(check=True)
    rows = as_float64(given, metric)
    ranged = given if metric == "euclidean" and given.dtype in (np.uint8, np.float32) else rows
    low, high = ranged.min(axis=0).astype(float), ranged.max(axis=0).astype(float)
    return _Extent(np.full(len(rows), 1 / n_rows) @ rows, low, high)


def _squared_norm(block: Block, standardiser: Standardiser) -> float:
    rows = standardiser.apply(block.rows())
    return float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))


def fit_standardiser(passes: Passes, n_rows: int, metric: str) -> Standardiser:
    """Centre, and scale by one number so that the mean squared norm is 1."""
    extent = passes.sum(_extent, metric, n_rows)
    mean = np.clip(extent.total, extent.low, extent.high)  # exact for a constant column
    reach = float((extent.high / 2 - extent.low / 2).max())
    if reach < 1e-305:
        alike = "point the same way" if metric == "cosine" else "are identical"
        raise ValueError(f"all {n_rows} training rows {alike}, so there is nothing to learn")
    spread = np.sqrt(passes.sum(_squared_norm, Standardiser(mean, reach, metric)) / n_rows)
    return Standardiser(mean, reach * float(spread), metric)


def _scatter(block: Block, standardiser: Standardiser, probe: np.ndarray | None) -> np.ndarray:
    rows = standardiser.apply(block.rows())
    return (rows.T @ (rows if probe is None else rows @ probe)).astype(np.float64)


def _principal_axes(
    passes: Passes, standardiser: Standardiser, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues of the scatter matrix, and their axes."""
    width = len(standardiser.mean)
    if width <= max(_WIDEST_COVARIANCE, 2 * count):
        return linalg.eigh(passes.sum(_scatter, standardiser, None), driver="evd")
    # Subspace iteration never forms the width × width matrix.
    image = np.random.default_rng(0).standard_normal((width, count + 16), np.float32)
    for _ in range(_POWER_ITERATIONS):
        probe = linalg.qr(image.astype(np.float32), mode="economic", check_finite=False)[0]
        image = passes.sum(_scatter, standardiser, probe)
    values, rotation = linalg.eigh(probe.T @ image)
    return values, probe @ rotation.astype(np.float32)


def _project(block: Block, standardiser: Standardiser, basis: np.ndarray) -> tuple[dict, int]:
    return {"features": standardiser.apply(block.rows()) @ basis}, 0


def _features_of(block: Block, mask: np.ndarray) -> np.ndarray:
    return block["features"][mask]


@dataclass(frozen=True)
class TrainingSet:
    """Rows to train on.

    `chosen` holds their numbers among the user's `n_given` rows, or None if they are all used.
    """

    passes: Passes
    n_rows: int
    n_given: int
    chosen: np.ndarray | None
    standardiser: Standardiser


@dataclass(frozen=True)
class Features:
    """The per-row state "features" of a training set: standardised rows @ basis."""

    data: TrainingSet
    basis: np.ndarray
    variances: np.ndarray  # descending, as shares of the total variance

    def of_training_rows(self, rows: np.ndarray) -> np.ndarray:
        return gather(self.data.passes, rows, _features_of)

    def of_new_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.data.standardiser.apply(rows) @ self.basis

    def lift(self, encoder: Affine) -> Affine:
        """An encoder of features as an encoder of standardised rows."""
        return Affine.of(self.basis @ encoder.weights, encoder.bias)


def fit_features(data: TrainingSet, count: int) -> Features:
    """Store up to `count` principal components of each row, leaving out those of no variance."""
    values, axes = _principal_axes(data.passes, data.standardiser, count)
    count = min(count, int(np.count_nonzero(values > _NOISE_VARIANCE * values[-1])))
    values, axes = values[::-1][:count], axes[:, ::-1][:, :count]
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])  # LAPACK's are arbitrary
    basis = np.ascontiguousarray(axes * signs, np.float32)
    data.passes.update(_project, data.standardiser, basis)
    return Features(data, basis, values.astype(np.float64) / data.n_rows)
