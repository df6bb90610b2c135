"""Fitting what lets a byte hold a row's scales: each cell's radius, and the tables."""

import numpy as np

from hashing.codec.cells.scales import N_LEVELS, USUAL_TOLERANCE, ScaleTables
from hashing.rows import Metric
from hashing.training.cells.kmeans import assign, kmeans

_FEWEST_SCALES = 2800
_FINE_TOLERANCE = 0.02  # for two bytes
_INNER_PRODUCT_TOLERANCE = 0.05  # the rare long rows matter most

# What an error in log(length), then log(stretch), does to a neighbour's score: to its level,
# where the two partly cancel, and to its spread.
_DISTANCE_WEIGHTS = ((2.0, 0.0), (-1.0, 0.5))
_INNER_PRODUCT_WEIGHTS = ((0.0, 0.2), (1.0, 0.0))


def fit_radii(lengths: np.ndarray, cells: np.ndarray, n_cells: int) -> np.ndarray:
    """Geometric means, with one row of the overall mean added to each cell."""
    logs, cells = np.log(lengths[lengths > 0]), cells[lengths > 0]
    overall = logs.mean() if len(logs) else 0.0
    totals, sizes = np.bincount(cells, logs, n_cells), np.bincount(cells, minlength=n_cells)
    return np.exp((totals + overall) / (sizes + 1)).astype(np.float32)


def fit_scale_tables(
    logs: np.ndarray, n_bytes: int, metric: Metric, rng: np.random.Generator, n_jobs: int | None
) -> ScaleTables:
    """k-means on (n, 2) relative logarithms, and again on what that leaves for a second byte."""
    shape = _INNER_PRODUCT_WEIGHTS if metric.is_inner_product else _DISTANCE_WEIGHTS
    weights, levels = np.array(shape, np.float32), np.empty((n_bytes, N_LEVELS, 2), np.float32)
    if len(logs) < _FEWEST_SCALES:  # too few to show what later rows will need
        n_made = _FEWEST_SCALES - len(logs)
        made = rng.normal(0, 0.3, (n_made, 1)) + rng.normal(0, (0, 0.1), (n_made, 2))
        logs = np.vstack([logs, made + (rng.choice(logs, n_made) if len(logs) else 0)])
    errors = (logs @ weights).astype(np.float32)
    for byte in range(n_bytes):
        points = kmeans(errors, N_LEVELS, rng, n_jobs)
        errors -= points[assign(errors, points, n_jobs)]
        levels[byte] = points @ np.linalg.inv(weights)
    coarse = _INNER_PRODUCT_TOLERANCE if metric.is_inner_product else USUAL_TOLERANCE
    return ScaleTables(levels, weights, _FINE_TOLERANCE if n_bytes > 1 else coarse)
