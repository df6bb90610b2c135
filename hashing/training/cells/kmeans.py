"""k-means on rows in memory. scikit-learn's varies with the thread count, and hangs after fork."""

import numpy as np
from scipy import sparse

from hashing.codec.cells.centres import NearestCentre
from hashing.runtime.progress import Progress, silent
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map

_ITERATIONS = 12
_QUICK_SHARES = (0.2,) * 6 + (0.4,) * 3 + (1,) * 3  # of the rows, in each iteration
_FEWEST_VALUES, _FEWEST_PER_CENTRE = 2**21, 24
_BLOCK_ROWS = 512


def assign(rows: np.ndarray, centres: np.ndarray, n_jobs: int | None) -> np.ndarray:
    """Each row's nearest centre."""
    nearest, blocks = NearestCentre(centres), spans(len(rows), _BLOCK_ROWS)
    return np.concatenate(thread_map(lambda block: nearest(rows[block]), blocks, n_jobs))


def kmeans(
    rows: np.ndarray,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: Progress = silent,
    is_quick: bool = False,
) -> np.ndarray:
    """(count, d) centres of at least `count` float32 rows.

    They start at random rows, and so follow the density, as searches do. If `is_quick`, the early
    iterations, which only move them roughly, use the first of many shuffled rows.
    """
    centres = rows[rng.choice(len(rows), count, replace=False)]
    fewest = max(_FEWEST_VALUES // rows.shape[1], _FEWEST_PER_CENTRE * count)
    earlier = np.empty(0, np.uint32)
    for done, share in enumerate(_QUICK_SHARES if is_quick else [1] * _ITERATIONS):
        used = rows[: max(fewest, int(share * len(rows)))]
        cells = assign(used, centres, n_jobs)
        if len(used) == len(rows) and np.array_equal(cells, earlier):
            break
        sizes, earlier = np.bincount(cells, minlength=count), cells
        ones, steps = np.ones(len(used), np.float32), np.arange(len(used) + 1)
        members = sparse.csc_array((ones, cells.astype(np.int64), steps), (count, len(used)))
        centres = (members @ used / np.maximum(sizes, 1)[:, None]).astype(np.float32)
        empty = np.flatnonzero(sizes == 0)
        centres[empty] = rows[rng.choice(len(rows), len(empty), replace=False)]
        progress("Finding cells", done + 1, _ITERATIONS)
    progress("Finding cells", _ITERATIONS, _ITERATIONS)
    return centres
