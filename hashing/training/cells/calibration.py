"""Trial searches of a sample, which fit the weights of a score and the length of a shortlist.

With c a row's centre, s its length, σ its stretch and h its decoded signs, ‖q − x‖² is estimated as
a·‖q − c‖² − 2b·σ·(q − c)·h + w·s², where a, b and w are near 1. Under "dot" the estimate is
−(q·c + σ·q·h), and σ = s / (u·h) for the unit residual u, which makes it unbiased.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hashing.codec.cells.codec import Calibration, Decoder, FirstLayer, by_decoder
from hashing.codec.cells.layered_decoder import LayeredDecoder
from hashing.codec.cells.scales import Scales
from hashing.codec.cells.sign_decoder import as_signs
from hashing.runtime.products import as_tiles, squared_distances
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map

_QUERIES = 400
_NEIGHBORS = 200
_FEWEST_ROWS = 50
_RIDGE = 1e-4  # towards 1, where a term does not vary: with one cell, for example
_LIMITS = (0.5, 2.0)

_TRIAL_K = 10
_KEPT = 0.999  # of the best rows by whole codes, the share that a shortlist should hold
_LEAST_GROWTH = 0.25  # queries that are unlike the rows need longer lists than trials show
_FEW_ROWS_GROWTH = 0.3  # as do rows that come later, when the first were few


@dataclass(frozen=True)
class Trial:
    """Shuffled rows and their codes. The first few are queries of all the others."""

    rows: np.ndarray
    centres: np.ndarray
    cells: np.ndarray
    decoders: list[Decoder]
    decoder_edges: np.ndarray
    bits: np.ndarray
    scales: Scales
    n_jobs: int | None

    @property
    def queries(self) -> np.ndarray:
        return self.rows[: min(_QUERIES, len(self.rows) // 2)]

    def by_blocks(self, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Joined along the last axis, which has a place for each row."""
        return np.concatenate(thread_map(compute, spans(len(self.rows), 512), self.n_jobs), axis=-1)

    def decoded_products(self, queries: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(2, m, n): stretch × (q − c)·h, by whole codes and by their first layer."""
        decoders, first = self.decoders, self.decoders[0].first_bits
        points = np.vstack([queries, centres])
        slopes = {each: each.slopes(points).astype(np.float32) for each in decoders}

        def of_block(block: slice) -> np.ndarray:
            cells = self.cells[block]
            sums = np.empty((2, len(queries), len(cells)), np.float32)
            for decoder, own in by_decoder(decoders, self.decoder_edges, cells):
                asked, taken = slopes[decoder][: len(queries)], slopes[decoder][len(queries) :]
                signs = as_signs(self.bits[block][own, : asked.shape[1]])
                for layer, bits in enumerate((slice(first, None), slice(first))):
                    offsets = _dots(taken[cells[own], bits], signs[:, bits])
                    sums[layer][:, own] = asked[:, bits] @ signs[:, bits].T - offsets
            sums[0] += sums[1]
            return sums * self.scales.stretch[block]

        return self.by_blocks(of_block)

    def squared_distances(self, to_centres: np.ndarray) -> np.ndarray:
        """(m, n), by way of each row's centre, since tight cells may lie far from the mean."""

        def beyond_centres(block: slice) -> np.ndarray:
            centres = self.centres[self.cells[block]]
            gaps = self.rows[block] - centres
            return _dots(gaps, gaps) - 2 * (self.queries @ gaps.T - _dots(centres, gaps))

        return to_centres + self.by_blocks(beyond_centres)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of rows with no columns, einsum would multiply 0 by stray memory, which may be NaN."""
    return np.einsum("ij,ij->i", left, right) if left.size else np.zeros(len(left), left.dtype)


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    """The rows of each query's lowest scores, never its own."""
    np.fill_diagonal(scores, np.inf)
    return np.argpartition(scores, count, axis=1)[:, :count]


def _fit_weights(parts: list[np.ndarray], truth: np.ndarray) -> Calibration:
    """Each query meets its nearest rows by the plain estimate, which is the sum of the parts.

    The order of its results fixes the weights' ratios, and their distances the size.
    """
    near = _best(parts[0] + parts[1] + parts[2], min(_NEIGHBORS, truth.shape[1] // 4))
    terms = np.dstack([np.take_along_axis(each, near, axis=1) for each in (*parts, truth)])
    typical = terms[:, :, -1].mean(axis=1, dtype=np.float64)
    usable = typical > 1e-4 * terms[:, :, 2].mean(axis=1)  # the others are rounding
    terms = terms[usable] / typical[usable, None, None]
    if len(terms) == 0:
        return Calibration()
    centred = (terms - terms.mean(axis=1, keepdims=True)).reshape(-1, 4)
    gram = centred.T @ centred / len(centred)
    solution = np.linalg.solve(gram[:3, :3] + _RIDGE * np.eye(3), gram[:3, 3] + _RIDGE)
    weights = np.clip(solution, *_LIMITS)
    overestimate = np.median(terms[:, :, :3].mean(axis=1) @ weights)
    centre, cross, own = (weights / np.clip(overestimate, *_LIMITS)).tolist()
    return Calibration(centre, cross, own)


def _distance_scores(
    trial: Trial, n_stages: int, is_calibrated: bool
) -> list[tuple[Calibration, np.ndarray]]:
    to_centres = squared_distances(trial.queries, as_tiles(trial.centres))[:, trial.cells]
    truth = trial.squared_distances(to_centres)
    own = np.broadcast_to(np.square(trial.scales.length), truth.shape)

    def of_stage(cross: np.ndarray) -> tuple[Calibration, np.ndarray]:
        fit = _fit_weights([to_centres, -2 * cross, own], truth) if is_calibrated else Calibration()
        return fit, fit.centre * to_centres - 2 * fit.cross * cross + fit.own * own

    stages = trial.decoded_products(trial.queries, trial.centres)[:n_stages]
    return thread_map(of_stage, list(stages), trial.n_jobs)


def _product_scores(trial: Trial, origin: np.ndarray) -> list[tuple[Calibration, np.ndarray]]:
    """The stretch makes whole codes unbiased. The first layer's part is their best predictor."""
    queries = trial.queries - origin
    of_centres = (queries @ trial.centres.T)[:, trial.cells]
    stages = trial.decoded_products(queries, np.zeros_like(trial.centres))
    return [(Calibration(), -of_centres - cross) for cross in stages]


def _growth(whole: np.ndarray, first: np.ndarray) -> float:
    """The α at which a shortlist of k·(n/k)^α holds nearly all of the best k."""
    wanted = np.take_along_axis(first, _best(whole, _TRIAL_K), axis=1)
    ranks = [np.searchsorted(row, own) for row, own in zip(np.sort(first), wanted, strict=True)]
    length = max(float(np.quantile(ranks, _KEPT)), _TRIAL_K)
    return float(np.log(length / _TRIAL_K) / np.log(whole.shape[1] / _TRIAL_K))


def calibrate(
    trial: Trial, origin: np.ndarray | None, n_trained: int, is_calibrated: bool
) -> tuple[Calibration, FirstLayer]:
    """`origin` is the standardised zero vector under an inner product, and None for a distance."""
    width, decoder = trial.rows.shape[1], trial.decoders[0]
    has_later = isinstance(decoder, LayeredDecoder)
    growth = _LEAST_GROWTH + _FEW_ROWS_GROWTH * width / (width + n_trained)
    if len(trial.rows) < _FEWEST_ROWS or not (has_later or (is_calibrated and origin is None)):
        return Calibration(), FirstLayer(growth=growth)
    if origin is None:
        stages = _distance_scores(trial, 1 + has_later, is_calibrated)
    else:
        stages = _product_scores(trial, origin)
    (whole, whole_scores), (first, first_scores) = stages[0], stages[-1]
    growth = max(growth, _growth(whole_scores, first_scores)) if has_later else growth
    unit = whole.centre / first.centre  # both stages start from the same term
    return whole, FirstLayer(cross=unit * first.cross, own=unit * first.own, growth=growth)
