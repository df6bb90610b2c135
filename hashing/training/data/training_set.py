"""The rows to train on: sampled, centred and scaled."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from hashing.rows import Collection, Metric, Rows, Standardiser, as_metric
from hashing.runtime.arguments import check_integer
from hashing.runtime.threads import serial_blas
from hashing.training.data.blocks import CHECKED_ROWS, ROWS, LocalBlocks, RowBlocks, gather
from hashing.training.data.sampling import random_stream, sample_rows
from hashing.training.data.screening import unusable_rows, warn_of_wild_rows

MAX_SAMPLES = 100_000

Sampler = Callable[[int, np.random.Generator], np.ndarray]
"""Gives so many sorted row numbers."""


@dataclass(frozen=True)
class TrainingSet:
    """`chosen` holds its rows' numbers among the user's `n_given`, or None if all are used."""

    blocks: RowBlocks
    n_rows: int
    n_given: int
    chosen: np.ndarray | None
    standardiser: Standardiser
    is_whole: bool  # whether it has every usable row, and is no sample

    @property
    def width(self) -> int:
        return len(self.standardiser.mean)

    def standardised(self, rows: np.ndarray) -> np.ndarray:
        """The training rows with these sorted numbers."""
        return gather(self.blocks, ROWS, rows, self.standardiser.apply)


@dataclass(frozen=True)
class _Extent:
    """Column sums and ranges, which combine across blocks by `+`."""

    total: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "_Extent") -> "_Extent":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Extent(self.total + other.total, low, high)


def _extent(given: np.ndarray, metric: Metric, n_rows: int) -> _Extent:
    rows = metric.prepare_rows(given)
    ranged = given if not metric.changes_rows and given.dtype in (np.uint8, np.float32) else rows
    low, high = ranged.min(axis=0).astype(float), ranged.max(axis=0).astype(float)
    return _Extent(np.full(len(rows), 1 / n_rows) @ rows, low, high)


def _squared_norm(given: np.ndarray, standardiser: Standardiser) -> float:
    rows = standardiser.apply(given)
    return float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))


def fit_standardiser(blocks: RowBlocks, n_rows: int, metric: Metric) -> Standardiser:
    """Centre, and scale by one number so that the mean squared norm is 1."""
    extent = blocks.sum(_extent, CHECKED_ROWS, metric, n_rows)
    mean = np.clip(extent.total, extent.low, extent.high)  # exact for a constant column
    reach = float((extent.high / 2 - extent.low / 2).max())
    if reach < 1e-305:
        raise ValueError(
            f"all {n_rows} training rows {metric.indistinct}, so there is nothing to learn"
        )
    spread = np.sqrt(blocks.sum(_squared_norm, ROWS, Standardiser(mean, reach, metric)) / n_rows)
    return Standardiser(mean, reach * float(spread), metric)


def _open_blocks(
    rows: Rows, chosen: np.ndarray | None, n_jobs: int | None
) -> AbstractContextManager[RowBlocks]:
    if not isinstance(rows, Collection):
        from hashing.training.data.cluster import dask_blocks

        return dask_blocks(rows, chosen, n_jobs)
    return nullcontext(LocalBlocks(rows if chosen is None else rows.subset(chosen), n_jobs))


@contextmanager
def _usable_blocks(
    rows: Rows, chosen: np.ndarray | None, screened_by: Metric | None, n_jobs: int | None
) -> Iterator[tuple[RowBlocks, np.ndarray | None, np.ndarray]]:
    """The blocks and numbers of the `chosen` rows that pass screening, and those of the others."""
    shape = (len(rows if chosen is None else chosen), rows.shape[1])
    with _open_blocks(rows, chosen, n_jobs) as blocks:
        unusable = unusable_rows(blocks, shape, screened_by) if screened_by else np.empty(0, int)
        if len(unusable) == 0:
            yield blocks, chosen, unusable
            return
    numbers = np.arange(len(rows)) if chosen is None else chosen
    if len(kept := np.delete(numbers, unusable)) < 2:
        raise ValueError(f"too few rows: training needs 2 that are not zero, but got {len(kept)}")
    with _open_blocks(rows, kept, n_jobs) as blocks:
        yield blocks, kept, numbers[unusable]


@contextmanager
def training_set(
    rows: Rows,
    metric: str,
    max_samples: int | None,
    seed: int,
    n_jobs: int | None,
    screen: bool = True,
    sampler: Sampler | None = None,
) -> Iterator[TrainingSet]:
    """The rows, sampled down to `max_samples`, for as long as the block lasts.

    With `screen`, blank and wild rows are left out. Without a `sampler`, the sample is uniform.
    """
    geometry, n_given, chosen = as_metric(metric), len(rows), None
    if geometry.is_inner_product:
        raise ValueError(
            f"Hamming distances cannot rank by the metric {metric!r}, since codes keep no lengths; "
            "use build_index (hashing build), or 'cosine' if the vectors have unit length"
        )
    if n_given < 2:
        raise ValueError(f"too few rows: training needs at least 2, but got {n_given} sample(s)")
    if max_samples is not None and check_integer("max_samples", max_samples, 2) < n_given:
        chosen = (sampler or partial(sample_rows, n_given))(
            max_samples, random_stream(seed, "sample")
        )
        if isinstance(rows, Collection):
            rows.check_finite()  # the passes see only the sample
    usable = _usable_blocks(rows, chosen, geometry if screen else None, n_jobs)
    with serial_blas(), usable as (blocks, chosen, left_out):
        if len(left_out) and geometry.blank_score is None:
            warn_of_wild_rows(left_out.tolist())
        n_rows = n_given if chosen is None else len(chosen)
        standardiser = fit_standardiser(blocks, n_rows, geometry)
        is_whole = n_rows + len(left_out) == n_given
        yield TrainingSet(blocks, n_rows, n_given, chosen, standardiser, is_whole)


@contextmanager
def wider_set(
    rows: Rows, data: TrainingSet, most: int, rng: np.random.Generator, n_jobs: int | None
) -> Iterator[TrainingSet]:
    """Up to `most` usable rows of all those that `data` was drawn from, standardised as it is."""
    if data.is_whole and data.n_rows <= most:
        yield data
        return
    chosen = sample_rows(len(rows), most, rng) if most < len(rows) else None
    with _usable_blocks(rows, chosen, data.standardiser.metric, n_jobs) as (blocks, kept, _):
        n_rows = len(rows if kept is None else kept)
        yield TrainingSet(blocks, n_rows, len(rows), kept, data.standardiser, chosen is None)
