"""Weighting the three terms of an estimated distance so that it suits near neighbours."""

import numpy as np

from hashing.codec.cells.codec import Calibration
from hashing.codec.cells.scales import Scales
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map

_QUERIES = 400
_NEIGHBORS = 200
_FEWEST_ROWS = 50
_RIDGE = 1e-4  # towards 1, where a term does not vary: with one cell, for example
_LIMITS = (0.5, 2.0)


def calibrate(
    rows: np.ndarray,
    centres: np.ndarray,
    cells: np.ndarray,
    directions: np.ndarray,
    scales: Scales,
    n_jobs: int | None,
) -> Calibration:
    """The first of the shuffled `rows` are queries, each against its nearest by the plain estimate.

    The order of a query's results fixes the weights' ratios, and its distances their size.
    """
    if len(rows) < _FEWEST_ROWS:
        return Calibration()
    count = min(_NEIGHBORS, len(rows) // 4)
    estimates = centres[cells] + scales.stretch[:, None] * directions
    norms = np.einsum("ij,ij->i", estimates, estimates)

    def terms_of(queries: slice) -> list[np.ndarray]:
        scores, found = norms - 2 * rows[queries] @ estimates.T, []
        for query, row in zip(range(queries.start, queries.stop), scores, strict=True):
            row[query] = np.inf
            near = np.argpartition(row, count)[:count]
            offsets, gaps = rows[query] - centres[cells[near]], rows[query] - rows[near]
            cross = -2 * scales.stretch[near] * _dots(offsets, directions[near])
            own = np.square(scales.length[near])
            found.append(np.column_stack([_dots(offsets, offsets), cross, own, _dots(gaps, gaps)]))
        return found

    groups = thread_map(terms_of, spans(min(_QUERIES, len(rows)), 50), n_jobs)
    terms = np.array([each for group in groups for each in group])
    typical = terms[:, :, -1].mean(axis=1)
    terms = terms[typical > 0] / typical[typical > 0, None, None]
    if len(terms) == 0:
        return Calibration()
    centred = (terms - terms.mean(axis=1, keepdims=True)).reshape(-1, 4)
    gram = centred.T @ centred / len(centred)
    solution = np.linalg.solve(gram[:3, :3] + _RIDGE * np.eye(3), gram[:3, 3] + _RIDGE)
    weights = np.clip(solution, *_LIMITS)
    overestimate = np.median(terms[:, :, :3].mean(axis=1) @ weights)
    centre, cross, own = (weights / np.clip(overestimate, *_LIMITS)).tolist()
    return Calibration(centre, cross, own)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right).astype(np.float64)
