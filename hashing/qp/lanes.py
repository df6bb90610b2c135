"""ADMM in float32, with one problem in each vector lane, for a dense matrix and μ = 0.

The tiles stay in the nearest cache, and the update is applied to each product while it is still
in registers. A lane whose problem has stopped takes the next one. The iteration and its stopping
test are those of `iteration`.
"""

import numpy as np

from hashing.qp.inputs import Batch
from hashing.qp.iteration import MARGIN, Settings, State, row_of
from hashing.runtime.jit import exact_inlined, exact_kernel, kernel
from hashing.runtime.products import PANEL_ROWS, new_tiles, panel_product
from hashing.runtime.simd import (
    WIDE_LANES,
    Vector,
    lanes_below,
    load_wide,
    lowest_bit,
    multiply_add,
    popcount,
    splat_wide,
    square_root,
    store,
)

ROUNDING = 4 * float(np.finfo(np.float32).eps)

# The tiles. Each iteration reads one of the last two, and writes the other.
_Z, _SCALED_DUAL, _SCALED_B, _LOWER, _UPPER, _RIGHT_SIDES = range(6)
# Rows of the table that has one number for each lane.
_TYPICAL, _PULL, _STEPS, _DEADLINE, _GAP, _CHANGE = range(6)


@kernel
def _admit(
    free: int,
    waiting: int,
    problems: np.ndarray,
    side: int,
    tiles: np.ndarray,
    table: np.ndarray,
    start: np.ndarray,
    batch: Batch,
    settings: Settings,
) -> None:
    """Give each lane that has a bit in `free` a problem, from `waiting` on; `start` is scratch."""
    b, _, lower, upper, first_z, first_dual = batch
    per_rho, per_curvature, size = 1 / settings.rho, 1 / settings.curvature, b.shape[1]
    written = np.uint64(side)
    while free:
        lane, n = np.uint64(lowest_bit(free)), waiting
        free &= free - 1
        waiting += 1
        nb, nl, nu = row_of(b, n), row_of(lower, n), row_of(upper, n)
        nz, nd = row_of(first_z, n), row_of(first_dual, n)
        for i in range(size):  # along the row, where it vectorises
            start[0, i] = z = min(max(first_z[nz, i], lower[nl, i]), upper[nu, i])
            start[1, i] = scaled_b = b[nb, i] * per_rho
            start[2, i] = scaled_dual = first_dual[nd, i] * per_rho
            start[3, i] = z + scaled_b - scaled_dual
        for i in range(size):
            tiles[_Z, i, lane], tiles[_SCALED_B, i, lane] = start[0, i], start[1, i]
            tiles[_SCALED_DUAL, i, lane], tiles[written, i, lane] = start[2, i], start[3, i]
        if n < WIDE_LANES or len(lower) > 1 or len(upper) > 1:
            for i in range(size):
                tiles[_LOWER, i, lane], tiles[_UPPER, i, lane] = lower[nl, i], upper[nu, i]
        typical = pull = 0.0
        for i in range(size):
            reach = min(abs(b[nb, i] * per_curvature), upper[nu, i] - lower[nl, i])
            typical += reach * reach
            pull += (b[nb, i] * per_rho) * (b[nb, i] * per_rho)
        table[_TYPICAL, lane] = np.sqrt(typical / size) if typical > 0 else np.inf
        table[_PULL, lane], table[_STEPS, lane] = np.sqrt(pull), 0
        problems[lane] = n


@exact_kernel
def _retire(
    stopped: int,
    problems: np.ndarray,
    tiles: np.ndarray,
    table: np.ndarray,
    state: State,
    rho: float,
) -> None:
    """Write out each lane that has a bit in `stopped`."""
    z, dual, n_iter, _, primal_residual, dual_residual = state
    while stopped:
        lane = np.uint64(lowest_bit(stopped))
        stopped &= stopped - 1
        n = np.uint64(problems[lane])
        for i in range(np.uint64(z.shape[1])):
            z[n, i], dual[n, i] = tiles[_Z, i, lane], rho * tiles[_SCALED_DUAL, i, lane]
        n_iter[n] = table[_STEPS, lane]
        primal_residual[n] = np.sqrt(table[_GAP, lane])
        dual_residual[n] = rho * np.sqrt(table[_CHANGE, lane])


@exact_kernel
def _restore_bounds(z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """A variable at its rounded bound is at the true one."""
    for n in range(len(z)):
        nl, nu = row_of(lower, n), row_of(upper, n)
        for i in range(z.shape[1]):
            low, high, value = lower[nl, i], upper[nu, i], z[n, i]
            value = low if value <= np.float32(low) else value
            z[n, i] = high if value >= np.float32(high) else value


@exact_inlined
def _per_lane(table: np.ndarray, row: int) -> Vector:
    return load_wide(table, row * WIDE_LANES)


@exact_kernel
def _iterate(
    panels: np.ndarray, tiles: np.ndarray, side: int, table: np.ndarray, settings: Settings
) -> int:
    """One iteration of every lane; returns a bit for each lane that is to go on."""
    stride = tiles[0].size
    write = (2 * _RIGHT_SIDES + 1 - side) * stride
    alpha = splat_wide(np.float32(settings.relaxation))
    gap = change = length = splat_wide(np.float32(0))
    for first in range(0, len(panels), PANEL_ROWS):
        at = first * WIDE_LANES
        for x in panel_product(panels, first, tiles, side * stride, multiply_add):
            old = load_wide(tiles, _Z * stride + at)
            target = old + alpha * (x - old) + load_wide(tiles, _SCALED_DUAL * stride + at)
            new = max(target, load_wide(tiles, _LOWER * stride + at))
            new = min(new, load_wide(tiles, _UPPER * stride + at))
            scaled_dual = target - new
            store(tiles, _Z * stride + at, new)
            store(tiles, _SCALED_DUAL * stride + at, scaled_dual)
            store(tiles, write + at, load_wide(tiles, _SCALED_B * stride + at) + new - scaled_dual)
            gap = gap + (x - new) * (x - new)
            change = change + (new - old) * (new - old)
            length = length + new * new
            at += WIDE_LANES

    one, z_norm = splat_wide(np.float32(1)), square_root(length)
    earlier_steps = _per_lane(table, _STEPS)
    scale = z_norm * splat_wide(np.float32(panels.shape[1] ** -0.5))
    scale = max(scale, _per_lane(table, _TYPICAL))
    scale = min(scale, splat_wide(np.float32(settings.largest_scale)))
    noise = splat_wide(np.float32(ROUNDING)) * (z_norm + _per_lane(table, _PULL))
    allowed = splat_wide(np.float32(settings.tolerance)) * scale + noise
    allowed = allowed * max(one - earlier_steps, splat_wide(np.float32(MARGIN)))
    store(table, _STEPS * WIDE_LANES, earlier_steps + one)
    store(table, _GAP * WIDE_LANES, gap)
    store(table, _CHANGE * WIDE_LANES, change)
    in_time = lanes_below(earlier_steps + one, _per_lane(table, _DEADLINE))
    return in_time & lanes_below(allowed * allowed, max(gap, change))


@exact_kernel
def iterate_lanes(panels: np.ndarray, batch: Batch, state: State, settings: Settings) -> None:
    """Run every problem from its start, with one deadline for all; `panels` hold ρ(A + ρI)⁻¹."""
    tiles, table = new_tiles(_RIGHT_SIDES + 2, panels.shape[1]), new_tiles(1, _CHANGE + 1)[0]
    problems, side = np.empty(WIDE_LANES, np.int64), np.int64(_RIGHT_SIDES)
    start = np.empty((4, state.z.shape[1]), np.float32)
    count, busy, waiting = len(state.z), np.int64(0), np.int64(0)
    store(table, _DEADLINE * WIDE_LANES, splat_wide(np.float32(state.deadline[0])))
    free = np.int64((1 << min(WIDE_LANES, count)) - 1)
    while busy or free:
        if free:
            _admit(free, waiting, problems, side, tiles, table, start, batch, settings)
            busy |= free
            waiting += popcount(free)
        free = busy & ~_iterate(panels, tiles, side, table, settings)
        side = 2 * _RIGHT_SIDES + 1 - side
        if free:
            _retire(free, problems, tiles, table, state, settings.rho)
            busy &= ~free
        while popcount(free) > count - waiting:
            for at in range(lowest_bit(free), tiles.size, WIDE_LANES):
                tiles.flat[at] = 0  # left to run, the lane could sink into slow subnormals
            free &= free - 1
    _restore_bounds(state.z, batch.lower, batch.upper)
