"""Rows that training must not learn from, and the sign that it has learnt nothing."""

import warnings
from collections.abc import Sequence

import numpy as np

from hashing.codec import Codec
from hashing.io.errors import listing
from hashing.rows import Metric, Standardiser
from hashing.training.data.blocks import CHECKED_ROWS, POSITIONS, ROWS, RowBlocks, gather

_PROBE_ROWS = 1000
_PROBE_VALUES = 2**20
_FEWEST_ROWS = 20
_USUAL = 0.9  # the share of the rows that sets the usual distance from the median
_FAR = 5  # times that distance
_HARMFUL = 0.1  # of the variance of the other rows


def _probe(blocks: RowBlocks, n_rows: int, width: int) -> np.ndarray:
    """A few rows from all over, the same for every seed."""
    count = min(n_rows, _PROBE_ROWS, max(100, _PROBE_VALUES // width))
    return gather(blocks, ROWS, np.sort(np.random.default_rng(0).choice(n_rows, count, False)))


def _usual_standardiser(rows: np.ndarray, metric: Metric) -> Standardiser | None:
    """One in which the usual distance is 1, unless the rows are too few or too alike to tell."""
    rows = metric.prepare_rows(rows[np.isfinite(rows).all(axis=1)])
    if len(rows) < _FEWEST_ROWS:
        return None
    centre = np.quantile(rows, 0.5, axis=0, method="lower")
    halves = rows / 2 - centre / 2
    unit = float(np.quantile(np.abs(halves).max(axis=1), _USUAL, method="lower"))
    if not 1e-300 < unit < 1e300:
        return None
    with np.errstate(over="ignore"):
        distances = 2 * np.linalg.norm(halves / unit, axis=1)
    return Standardiser(centre, unit * np.quantile(distances, _USUAL, method="lower"), metric)


def _far_rows(
    given: np.ndarray, positions: np.ndarray, standardiser: Standardiser
) -> tuple[list[int], float, float]:
    """Their positions, their sum of squares, and that of the others."""
    rows = standardiser.apply(given)
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", rows, rows).astype(np.float64)
    far = squares > _FAR**2
    return positions[far].tolist(), squares[far].sum(), squares[~far].sum()


def _blank_rows(given: np.ndarray, positions: np.ndarray, metric: Metric) -> list[int]:
    return positions[metric.is_blank(given)].tolist()


def unusable_rows(blocks: RowBlocks, shape: tuple[int, int], metric: Metric) -> np.ndarray:
    """The positions of rows with no direction, or so far out that they would take every bit."""
    if metric.blank_score is not None:  # and unit vectors cannot be far out
        return np.array(blocks.sum(_blank_rows, ROWS, POSITIONS, metric), np.int64)
    standardiser = _usual_standardiser(_probe(blocks, *shape), metric)
    if standardiser is None:
        return np.empty(0, np.int64)
    far, their_share, others = blocks.sum(_far_rows, CHECKED_ROWS, POSITIONS, standardiser)
    return np.array(far if their_share > _HARMFUL * others else [], np.int64)


def warn_of_wild_rows(rows: Sequence[int]) -> None:
    which = f"row {rows[0]} lies" if len(rows) == 1 else f"rows {listing(rows, 10)} lie"
    warnings.warn(
        f"{which} far from all others (counting from 0), so training left that out; "
        "look there for wild values, such as -9999999 for a missing one",
        stacklevel=2,
    )


def warn_of_collapse(blocks: RowBlocks, n_rows: int, codec: Codec) -> None:
    """Say so if different training rows get far fewer codes than they could."""
    probe = _probe(blocks, n_rows, codec.schema.width)
    rows = np.array(list({row.tobytes(): row for row in probe}.values()))
    bits = codec.encoder.bits(codec.standardiser.apply(rows))
    counts = np.unique(np.packbits(bits, axis=1), axis=0, return_counts=True)[1]
    are_few = 4 * len(counts) ** 2 <= min(len(rows), 2**codec.n_bits)
    one_leads = codec.n_bits > 3 and len(rows) >= _FEWEST_ROWS and 2 * counts.max() > len(rows)
    if are_few or one_leads:
        warnings.warn(
            f"the codes have collapsed: {len(rows)} different training rows get {len(counts)} "
            f"distinct codes, and {counts.max()} share one; look for wild values, or for a few "
            "features on a much larger scale than the rest",
            stacklevel=3,
        )
