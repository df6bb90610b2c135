"""Principal axes from products with a scatter matrix."""

from collections.abc import Callable
from functools import reduce
from operator import iadd

import numpy as np
from scipy import linalg

from hashing.runtime.spans import even_spans
from hashing.runtime.threads import thread_map

_WIDEST_COVARIANCE = 2048
_POWER_ITERATIONS = 4
_ROUGH_ITERATIONS = 3
_PARTS = 4  # of a sum, however many threads there are, so that its rounding is the same

Scatter = Callable[[np.ndarray | None], np.ndarray]
"""XᵀX times a (d, m) matrix, or for None XᵀX itself."""


def principal_axes(
    scatter: Scatter, width: int, count: int, n_iter: int = _POWER_ITERATIONS
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues of XᵀX, at least the `count` largest, and their axes."""
    if width <= max(_WIDEST_COVARIANCE, 2 * count):
        driver = "evd" if width > 1 else "ev"  # SciPy 1.12's "evd" fails on a single number
        return linalg.eigh(scatter(None), driver=driver)
    # Subspace iteration never forms the width × width matrix.
    image = np.random.default_rng(0).standard_normal((width, count + 16), np.float32)
    for _ in range(n_iter):
        probe = linalg.qr(image.astype(np.float32), mode="economic", check_finite=False)[0]
        image = scatter(probe)
    values, rotation = linalg.eigh(probe.T @ image)
    return values, probe @ rotation.astype(np.float32)


def leading_axes(rows: np.ndarray, count: int, n_jobs: int | None) -> tuple[np.ndarray, np.ndarray]:
    """For rows in memory: the `count` largest eigenvalues of XᵀX, descending, and their axes.

    Beyond the rank of X the axes are any that are orthogonal to the rest.
    """
    n_rows, width = rows.shape
    if n_rows == 0:
        return np.zeros(count), np.eye(width, count, dtype=np.float32)
    if 2 * n_rows < min(width, 4 * count):  # they span little, and that problem is quick
        if 2 * count > width:
            axes, triangle = linalg.qr(rows.T, check_finite=False)
        else:
            padded = np.pad(rows, ((0, max(0, count - n_rows)), (0, 0)))
            axes, triangle = linalg.qr(padded.T, mode="economic", check_finite=False)
        corner = triangle[:n_rows, :n_rows]
        values, rotation = np.linalg.eigh(corner @ corner.T)
        axes[:, :n_rows] = axes[:, :n_rows] @ rotation[:, ::-1]
        return np.pad(values[::-1], (0, count))[:count], axes[:, :count]
    parts = [rows[part] for part in even_spans(n_rows, _PARTS)]

    def scatter(probe: np.ndarray | None) -> np.ndarray:
        terms = thread_map(lambda x: x.T @ (x if probe is None else x @ probe), parts, n_jobs)
        return reduce(iadd, terms)

    values, axes = principal_axes(scatter, width, count, _ROUGH_ITERATIONS)
    return values[::-1][:count], axes[:, ::-1][:, :count]
