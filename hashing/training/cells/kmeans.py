"""k-means on rows in memory. scikit-learn's varies with the thread count, and hangs after fork."""

import numpy as np
from scipy import sparse

from hashing.codec.cells.centres import NearestCentre
from hashing.runtime.progress import Progress, silent
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map

_ITERATIONS = 12
_BLOCK_ROWS = 2048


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
) -> np.ndarray:
    """(count, d) centres of at least `count` float32 rows.

    They start at random rows, and so follow the density, as searches do.
    """
    centres = rows[rng.choice(len(rows), count, replace=False)]
    ones, steps, earlier = np.ones(len(rows), np.float32), np.arange(len(rows) + 1), None
    for done in range(_ITERATIONS):
        cells = assign(rows, centres, n_jobs)
        if earlier is not None and np.array_equal(cells, earlier):
            break
        sizes, earlier = np.bincount(cells, minlength=count), cells
        members = sparse.csc_array((ones, cells.astype(np.int64), steps), (count, len(rows)))
        centres = (members @ rows / np.maximum(sizes, 1)[:, None]).astype(np.float32)
        empty = np.flatnonzero(sizes == 0)
        centres[empty] = rows[rng.choice(len(rows), len(empty), replace=False)]
        progress("Finding cells", done + 1, _ITERATIONS)
    progress("Finding cells", _ITERATIONS, _ITERATIONS)
    return centres
