"""The sample that cells are trained on: bounded, shuffled, and free of blank and wild rows."""

import numpy as np

from hashing.codec.blockwise import cached_rows
from hashing.rows import Metric, Rows, Standardiser
from hashing.rows.chunked import blank_rows, take_rows
from hashing.runtime.threads import thread_map
from hashing.training.data.sampling import sample_rows
from hashing.training.data.screening import warn_of_wild_rows

_MEDIAN_ROWS, _MEDIAN_VALUES = 2000, 2**20
_WILD = 20  # times the size that 98% of the rows stay below


def _standardiser(rows: np.ndarray, metric: Metric) -> Standardiser:
    """From medians, so that a few wild rows cannot take float32's digits from the rest."""
    rows = metric.prepare_rows(rows)
    centre = np.quantile(rows, 0.5, axis=0, method="lower")
    sizes = np.abs(rows / 2 - centre / 2).max(axis=1)
    spread = np.median(sizes[sizes > 0]) if sizes.any() else np.abs(centre).max()
    return Standardiser(centre, float(spread) if spread > 1e-300 else 1.0, metric)


def draw_sample(
    rows: Rows,
    metric: Metric,
    most: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    names_wild_rows: bool,
) -> tuple[Standardiser, np.ndarray]:
    """A standardiser, and up to `most` rows by it. Any leading part of them is a uniform sample."""
    numbers = sample_rows(len(rows), most, rng)
    chosen = take_rows(rows, numbers)
    if 0 < len(blanks := blank_rows(chosen, metric)) < len(chosen):
        kept = np.delete(np.arange(len(chosen)), blanks)
        numbers, chosen = numbers[kept], chosen.subset(kept)
    few = sample_rows(len(chosen), min(_MEDIAN_ROWS, _MEDIAN_VALUES // chosen.shape[1]), rng)
    standardiser = _standardiser(chosen.read(few), metric)
    sample, places = np.empty(chosen.shape, np.float32), rng.permutation(len(chosen))
    sizes = np.empty(len(chosen), np.float32)

    def fill(block: slice) -> None:
        sample[places[block]] = standardised = standardiser.apply(chosen.read(block))
        sizes[places[block]] = np.abs(standardised).max(axis=1)

    thread_map(fill, chosen.blocks(cached_rows(chosen.shape[1])), n_jobs)
    usual = float(np.quantile(sizes, 0.98, method="lower"))
    wild = sizes > min(_WILD * max(usual, 1), 1e15)
    if names_wild_rows and wild.any() and not metric.changes_rows:  # a unit vector is only odd
        warn_of_wild_rows(numbers[wild[places]].tolist())
    return standardiser, keep_in_place(sample, ~wild)


def keep_in_place(rows: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """`rows[is_kept]` in some order, without a copy of a large sample."""
    n_kept = int(is_kept.sum())
    rows[np.flatnonzero(~is_kept[:n_kept])] = rows[n_kept:][is_kept[n_kept:]]
    return rows[:n_kept]
