"""The packed float32 matrix product, which unlike BLAS rounds a row the same in any batch.

One side is held in tiles of shape (d, WIDE_LANES), with a vector in each lane. The other side is
plain rows, taken four at a time so that their sums stay in registers, where a caller can use
them. Each sum runs over the dimensions in order.
"""

from collections.abc import Callable

import numpy as np

from hashing.runtime.jit import aligned, exact_inlined, exact_kernel, frozen
from hashing.runtime.simd import (
    WIDE_LANES,
    Vector,
    add_rounded_product,
    add_squared_gap,
    load_wide,
    multiply_add,
    splat_wide,
    store,
)
from hashing.runtime.spans import ceil_div

PANEL_ROWS = 4

Plus = Callable[[Vector, Vector, Vector], Vector]
"""An intrinsic such as `multiply_add`, from a row's value, a tile's lanes and the sums so far."""

_CACHED_ROWS = 64


def as_panels(matrix: np.ndarray, height: int = PANEL_ROWS) -> np.ndarray:
    """As float32, with rows of zeros to fill the last panel, and no slow subnormal numbers."""
    panels = np.zeros((ceil_div(len(matrix), height) * height, matrix.shape[1]), np.float32)
    np.copyto(panels[: len(matrix)], matrix, where=np.abs(matrix) >= 1e-30)
    return panels


def as_tiles(points: np.ndarray) -> np.ndarray:
    """(n, d) as (tiles, d, WIDE_LANES)."""
    tiles = aligned((ceil_div(len(points), WIDE_LANES), points.shape[1], WIDE_LANES))
    by_lane = tiles.swapaxes(1, 2)
    by_lane[:] = as_panels(points, WIDE_LANES).reshape(by_lane.shape)
    return frozen(tiles)


@exact_kernel
def new_tiles(count: int, n_variables: int) -> np.ndarray:
    """Tiles of zeros, padded to whole panels."""
    height = (n_variables + PANEL_ROWS - 1) // PANEL_ROWS * PANEL_ROWS
    return np.zeros((count, height, WIDE_LANES), np.float32)


@exact_inlined
def panel_product(
    rows: np.ndarray, first: int, tiles: np.ndarray, at: int, plus: Plus
) -> tuple[Vector, Vector, Vector, Vector]:
    """Four rows from `first` on, times the tile that begins at the offset `at`."""
    a = b = c = d = splat_wide(np.float32(0))
    row, one = np.uint64(first), np.uint64(1)  # unsigned indices spare a test for negative ones
    for i in range(np.uint64(rows.shape[1])):
        lanes = load_wide(tiles, at + np.int64(i) * WIDE_LANES)
        a = plus(splat_wide(rows[row, i]), lanes, a)
        b = plus(splat_wide(rows[row + one, i]), lanes, b)
        c = plus(splat_wide(rows[row + one + one, i]), lanes, c)
        d = plus(splat_wide(rows[row + one + one + one, i]), lanes, d)
    return a, b, c, d


@exact_inlined
def tile_product(rows: np.ndarray, tiles: np.ndarray, plus: Plus) -> np.ndarray:
    """Rows beyond the last panel take four tiles at once, so that a lone one is as quick."""
    stride, size, last = len(tiles) * WIDE_LANES, rows.shape[1] * WIDE_LANES, len(tiles) - 1
    out, whole = np.empty((len(rows), stride), np.float32), len(rows) & -PANEL_ROWS
    for start in range(0, whole, _CACHED_ROWS):
        for tile in range(len(tiles)):
            for row in range(start, min(start + _CACHED_ROWS, whole), PANEL_ROWS):
                for n, total in enumerate(panel_product(rows, row, tiles, tile * size, plus)):
                    store(out, (row + n) * stride + tile * WIDE_LANES, total)
    for row in range(whole, len(rows)):
        for tile in range(0, len(tiles), 4):
            own = tile, min(tile + 1, last), min(tile + 2, last), min(tile + 3, last)
            a = b = c = d = splat_wide(np.float32(0))
            for i in range(np.uint64(rows.shape[1])):
                at, value = np.int64(i) * WIDE_LANES, splat_wide(rows[row, i])
                a = plus(value, load_wide(tiles, own[0] * size + at), a)
                b = plus(value, load_wide(tiles, own[1] * size + at), b)
                c = plus(value, load_wide(tiles, own[2] * size + at), c)
                d = plus(value, load_wide(tiles, own[3] * size + at), d)
            for n, total in enumerate((a, b, c, d)):
                store(out, row * stride + own[n] * WIDE_LANES, total)
    return out


@exact_kernel
def _fused_products(rows: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    return tile_product(rows, tiles, multiply_add)


@exact_kernel
def products(rows: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """From (m, d) float32 to (m, the tiles' lanes), the same on any CPU."""
    return tile_product(rows, tiles, add_rounded_product)


@exact_kernel
def squared_distances(rows: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """The same for ‖q − p‖²."""
    return tile_product(rows, tiles, add_squared_gap)


class PackedMatrix:
    """A function from rows to rows @ matrix.T in float32, as quick as BLAS."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._tiles, self._height = as_tiles(matrix), len(matrix)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        padded = _fused_products(frozen(rows, np.float32), self._tiles)
        return np.ascontiguousarray(padded[:, : self._height])
