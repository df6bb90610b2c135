"""A float32 matrix product for tiles that hold one problem in each vector lane.

A tile is (n, WIDE_LANES): one wide vector for each variable. The matrix is packed in panels of
four rows, so that a product keeps its sums in registers, and its caller can use them there. Each
lane is summed in the same order, so a problem's result does not depend on its batch.
"""

import numpy as np

from hashing.runtime.jit import exact_kernel, inlined
from hashing.runtime.simd import WIDE_LANES, Vector, load_wide, splat_wide, store
from hashing.runtime.threads import ceil_div

PANEL_ROWS = 4


def pack(matrix: np.ndarray) -> np.ndarray:
    """(m, n) as (ceil(m / 4), n, 4) float32, padded with zeros."""
    n_panels = ceil_div(len(matrix), PANEL_ROWS)
    padded = np.zeros((n_panels * PANEL_ROWS, matrix.shape[1]), np.float32)
    padded[: len(matrix)] = matrix
    padded[np.abs(padded) < 1e-30] = 0  # subnormal numbers would slow every product
    return np.ascontiguousarray(padded.reshape(n_panels, PANEL_ROWS, -1).transpose(0, 2, 1))


@exact_kernel
def new_tiles(count: int, n_variables: int) -> np.ndarray:
    """Tiles of zeros, padded to whole panels, whose vectors never straddle a cache line."""
    height = (n_variables + PANEL_ROWS - 1) // PANEL_ROWS * PANEL_ROWS
    size = count * height * WIDE_LANES
    spare = np.zeros(size + 16, np.float32)
    skip = (64 - np.int64(spare.ctypes.data % 64)) % 64 // 4
    return spare[skip : skip + size].reshape(count, height, WIDE_LANES)


@inlined
def panel_product(
    panels: np.ndarray, panel: int, tile: np.ndarray
) -> tuple[Vector, Vector, Vector, Vector]:
    """Rows 4·panel to 4·panel + 3 of matrix @ tile."""
    first = second = third = fourth = splat_wide(np.float32(0))
    own = np.uint64(panel)  # unsigned indices spare numba's test for negative ones
    for j in range(np.uint64(panels.shape[1])):
        column = load_wide(tile, np.int64(j) * WIDE_LANES)
        first = first + splat_wide(panels[own, j, 0]) * column
        second = second + splat_wide(panels[own, j, 1]) * column
        third = third + splat_wide(panels[own, j, 2]) * column
        fourth = fourth + splat_wide(panels[own, j, 3]) * column
    return first, second, third, fourth


@exact_kernel
def tile_product(panels: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ tile."""
    for panel in range(len(panels)):
        at = panel * PANEL_ROWS * WIDE_LANES
        for row in panel_product(panels, panel, tile):
            store(out, at, row)
            at += WIDE_LANES


@exact_kernel
def fill_tile(rows: np.ndarray, start: int, tile: np.ndarray) -> int:
    """Put the rows from `start` on in the lanes; return how many there were."""
    count = min(WIDE_LANES, len(rows) - start)
    for lane in range(count):
        for i in range(rows.shape[1]):
            tile[i, lane] = rows[start + lane, i]
    return count
