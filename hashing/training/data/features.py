"""The training set, projected on its leading principal components."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hashing.codec import Affine
from hashing.rows import Collection, Standardiser
from hashing.training.data.blocks import ROWS, LocalBlocks, PerRow, gather
from hashing.training.data.training_set import TrainingSet
from hashing.training.principal import principal_axes

_NOISE_VARIANCE = 2e-7  # of the largest; below this a float32 covariance holds only rounding


def component_count(n_bits: int | None, asked: int | None = None) -> int:
    """How many principal components an encoder is trained on."""
    return asked or max(256, 2 * (n_bits or 0))


def _scatter(given: np.ndarray, standardiser: Standardiser, probe: np.ndarray | None) -> np.ndarray:
    rows = standardiser.apply(given)
    return (rows.T @ (rows if probe is None else rows @ probe)).astype(np.float64)


def _project(
    given: np.ndarray, standardiser: Standardiser, basis: np.ndarray
) -> tuple[np.ndarray, None]:
    return standardiser.apply(given) @ basis, None


@dataclass(frozen=True)
class Features:
    """Each training row's `values` are its standardised vector @ `basis`."""

    data: TrainingSet
    values: PerRow[np.ndarray]
    basis: np.ndarray
    variances: np.ndarray  # descending, as shares of the total variance

    def of_training_rows(self, rows: np.ndarray) -> np.ndarray:
        return gather(self.data.blocks, self.values, rows)

    def sampled(self, rows: np.ndarray, n_jobs: int | None) -> "Features":
        """Those of some sorted training rows, held here. Passes cannot read the vectors."""
        blocks = LocalBlocks(Collection([self.of_training_rows(rows)]), n_jobs)
        return replace(self, data=replace(self.data, blocks=blocks, n_rows=len(rows)), values=ROWS)

    def lift(self, encoder: Affine) -> Affine:
        """An encoder of features as an encoder of standardised rows."""
        return Affine.of(self.basis @ encoder.weights, encoder.bias)


class Axes(NamedTuple):
    """Principal axes as columns, and their descending shares of the total variance."""

    basis: np.ndarray
    variances: np.ndarray

    def holding(self, share: float) -> int:
        """How many of them it takes to hold that share of the variance, or else all."""
        return min(len(self.variances), int(np.searchsorted(self.variances.cumsum(), share)) + 1)


def fit_axes(data: TrainingSet, count: int) -> Axes:
    """Up to `count`, leaving out those of no variance."""
    scatter = partial(data.blocks.sum, _scatter, ROWS, data.standardiser)
    values, axes = principal_axes(scatter, data.width, count)
    count = min(count, int(np.count_nonzero(values > _NOISE_VARIANCE * values[-1])))
    values, axes = values[::-1][:count], axes[:, ::-1][:, :count]
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])  # LAPACK's are arbitrary
    return Axes((axes * signs).astype(np.float32), values.astype(np.float64) / data.n_rows)


def project(data: TrainingSet, axes: Axes, count: int) -> Features:
    """Each row's first `count` principal components."""
    basis = np.ascontiguousarray(axes.basis[:, :count])
    projected, _ = data.blocks.derive(_project, ROWS, data.standardiser, basis)
    return Features(data, projected, basis, axes.variances[:count])
