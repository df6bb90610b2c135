"""The sample that cells are trained on: bounded, shuffled, and free of blank and wild rows."""

import numpy as np

from hashing.rows import Metric, Rows, Standardiser
from hashing.rows.chunked import blank_rows, take_rows
from hashing.training.data.sampling import sample_rows
from hashing.training.data.screening import warn_of_wild_rows

_MEDIAN_ROWS = 2000
_WILD = 20  # times the size that 98% of the rows stay below


def _standardiser(rows: np.ndarray, metric: Metric) -> Standardiser:
    """From medians, so that a few wild rows cannot take float32's digits from the rest."""
    rows = metric.prepare_rows(rows)
    centre = np.quantile(rows, 0.5, axis=0, method="lower")
    sizes = np.abs(rows / 2 - centre / 2).max(axis=1)
    spread = np.median(sizes[sizes > 0]) if sizes.any() else np.abs(centre).max()
    return Standardiser(centre, float(spread) if spread > 1e-300 else 1.0, metric)


def draw_sample(
    rows: Rows, metric: Metric, most: int, rng: np.random.Generator
) -> tuple[Standardiser, np.ndarray]:
    """A standardiser, and up to `most` rows by it. Any leading part of them is a uniform sample."""
    numbers = sample_rows(len(rows), most, rng)
    chosen = take_rows(rows, numbers)
    if 0 < len(blanks := blank_rows(chosen, metric)) < len(chosen):
        kept = np.delete(np.arange(len(chosen)), blanks)
        numbers, chosen = numbers[kept], chosen.subset(kept)
    standardiser = _standardiser(chosen.read(sample_rows(len(chosen), _MEDIAN_ROWS, rng)), metric)
    sample, places = np.empty(chosen.shape, np.float32), rng.permutation(len(chosen))
    sizes = np.empty(len(chosen), np.float32)
    for block in chosen.blocks():
        sample[places[block]] = standardised = standardiser.apply(chosen.read(block))
        sizes[places[block]] = np.abs(standardised).max(axis=1)
    usual = float(np.quantile(sizes, 0.98, method="lower"))
    wild = sizes > min(_WILD * max(usual, 1), 1e15)
    if wild.any():  # in place, since the sample may be large
        if not metric.changes_rows:  # a unit vector is only unlike the others
            warn_of_wild_rows(numbers[wild[places]].tolist())
        n_kept = len(sample) - int(wild.sum())
        sample[np.flatnonzero(wild[:n_kept])] = sample[n_kept:][~wild[n_kept:]]
        sample = sample[:n_kept]
    return standardiser, sample
