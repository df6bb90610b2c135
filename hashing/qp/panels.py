"""A float32 matrix product for tiles that hold one problem in each vector lane.

A tile is (n, WIDE_LANES): one wide vector for each variable. The matrix is packed in panels of
four rows, so that a product keeps its sums in registers, and its caller can use them there. Each
lane is summed in the same order, so a problem's result does not depend on its batch.
"""

import numpy as np

from hashing.runtime.jit import exact_kernel, frozen, inlined
from hashing.runtime.simd import WIDE_LANES, Vector, load_wide, splat_wide, store
from hashing.runtime.threads import ceil_div

PANEL_ROWS = 4


def pack(matrix: np.ndarray) -> np.ndarray:
    """(m, n) as (ceil(m / 4), n, 4) float32, padded with zeros."""
    panels = np.zeros((ceil_div(len(matrix), PANEL_ROWS), matrix.shape[1], PANEL_ROWS), np.float32)
    for place in range(PANEL_ROWS):
        rows = matrix[place::PANEL_ROWS]
        # Subnormal numbers would slow every product.
        panels[: len(rows), :, place] = np.where(np.abs(rows) < 1e-30, 0, rows)
    return panels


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


@exact_kernel
def _multiply(panels: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    tile, products = new_tiles(1, rows.shape[1])[0], new_tiles(1, out.shape[1])[0]
    for start in range(0, len(rows), WIDE_LANES):
        count = fill_tile(rows, start, tile)
        tile_product(panels, tile, products)
        for lane in range(count):
            for i in range(out.shape[1]):
                out[start + lane, i] = products[i, lane]


class PackedMatrix:
    """As quick as BLAS on many rows, and unlike BLAS it rounds a row the same in any batch."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._panels, self._height = pack(matrix), len(matrix)

    def __call__(self, rows: np.ndarray, first: int = 0, stop: int | None = None) -> np.ndarray:
        """rows @ matrix[first:stop].T in float32, where `first` is a multiple of 4."""
        stop = self._height if stop is None else stop
        out = np.empty((len(rows), stop - first), np.float32)
        panels = self._panels[first // PANEL_ROWS : ceil_div(stop, PANEL_ROWS)]
        _multiply(panels, frozen(rows, np.float32), out)
        return out
