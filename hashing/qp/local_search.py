"""Kernels that lower ½zᵀHz − cᵀz over binary z.

Each works in place on rows `z` and keeps their gradients `g = Hz − c` up to date.
"""

import numpy as np

from hashing.runtime.jit import inlined, kernel

_LEAST_GAIN = 1e-6  # of a bit's own curvature; smaller gains are rounding and could cycle


@inlined
def _move(H: np.ndarray, z: np.ndarray, g: np.ndarray, n: int, bit: int, value: float) -> None:
    step = z.dtype.type(value - z[n, bit])
    z[n, bit] = value
    for j in range(len(H)):
        g[n, j] += step * H[bit, j]


@kernel
def binarise(H: np.ndarray, z: np.ndarray, g: np.ndarray) -> None:
    """Set each relaxed entry in turn to whichever of 0 and 1 is better, given the others."""
    for n in range(len(z)):
        for bit in range(len(H)):
            if 0 < z[n, bit] < 1:
                one_minus_zero = g[n, bit] + H[bit, bit] * (0.5 - z[n, bit])
                _move(H, z, g, n, bit, 1.0 if one_minus_zero < 0 else 0.0)


@kernel
def flip_bits(H: np.ndarray, z: np.ndarray, g: np.ndarray) -> None:
    """Flip single bits until none helps."""
    for n in range(len(z)):
        for _ in range(10 * len(H)):
            improved = False
            for bit in range(len(H)):
                change = (1 - 2 * z[n, bit]) * g[n, bit] + 0.5 * H[bit, bit]
                if change < -_LEAST_GAIN * H[bit, bit]:
                    _move(H, z, g, n, bit, 1 - z[n, bit])
                    improved = True
            if not improved:
                break


@kernel
def tabu_search(H: np.ndarray, z: np.ndarray, g: np.ndarray, n_steps: int) -> None:
    """Take the best flip even uphill, never a recent one, and keep the best code seen."""
    size, real = len(H), z.dtype.type
    half, sign, slope = np.empty(size, z.dtype), np.empty(size, z.dtype), np.empty(size, z.dtype)
    best, free_at = np.empty(size, z.dtype), np.empty(size, np.int32)
    cost = np.empty(size, np.float32)
    cost_bits = cost.view(np.int32)
    low_bits = np.int32(1)
    while low_bits < size:
        low_bits = np.int32(2 * low_bits + 1)
    unit = 0.0
    for j in range(size):
        half[j] = H[j, j] / 2
        unit = max(unit, H[j, j])
    if unit == 0:
        return
    per_unit, barred = real(1 / unit), real(1e30)
    shortest, spread = min(1, size // 8), max(1, min(size // 2, 8 + size // 16))
    for n in range(len(z)):
        for j in range(size):
            sign[j] = best[j] = 1 - 2 * z[n, j]
            slope[j], free_at[j] = g[n, j], 0
        height = lowest = 0.0
        for step in range(n_steps):
            now = np.int32(step)
            for j in range(size):
                change = (sign[j] * slope[j] + half[j]) * per_unit
                cost[j] = change if free_at[j] <= now else barred
            # One vectorised integer minimum finds the bit: order-preserving float bits on
            # top, the index below.
            choice = np.int32(2**31 - 1)
            for j in range(size):
                raw = cost_bits[j]
                ordered = np.int32(raw ^ ((raw >> 31) & 0x7FFFFFFF))
                choice = min(choice, np.int32((ordered & ~low_bits) | np.int32(j)))
            bit = choice & low_bits
            direction = sign[bit]
            height += direction * slope[bit] + half[bit]
            for j in range(size):
                slope[j] += direction * H[bit, j]
            sign[bit] = -direction
            # An irregular ban keeps the search out of cycles.
            free_at[bit] = step + 2 + shortest + ((step * step * 40503) >> 7) % spread
            if height < lowest - _LEAST_GAIN * unit:
                lowest = height
                for j in range(size):
                    best[j] = sign[j]
        for j in range(size):
            if best[j] != 1 - 2 * z[n, j]:
                _move(H, z, g, n, j, 1 - z[n, j])


@inlined
def _subset_sums(weights: np.ndarray, first: int, count: int, sums: np.ndarray) -> None:
    sums[0] = 0
    for i in range(count):
        for pattern in range(1 << i):
            sums[(1 << i) + pattern] = sums[pattern] + weights[first + i]


def pattern_energies(H: np.ndarray) -> np.ndarray:
    """½pᵀHp for every binary p, where bit i of the position is p[i]."""
    energies = np.zeros(1)
    for i in range(len(H)):
        coupling = np.zeros(1)
        for j in range(i):
            coupling = np.concatenate([coupling, coupling + H[i, j]])
        energies = np.concatenate([energies, energies + coupling + H[i, i] / 2])
    return energies


@kernel
def optimise_group(
    H: np.ndarray, z: np.ndarray, g: np.ndarray, first: int, count: int, energies: np.ndarray
) -> int:
    """Set `count` bits from `first` to their best pattern; return how many rows changed."""
    n_low = min(count, 8)
    weights = np.empty(count)
    low, high = np.empty(1 << n_low), np.empty(1 << (count - n_low))
    table = energies.reshape(len(high), len(low))
    changed, unit = 0, 0.0
    for i in range(first, first + count):
        unit = max(unit, H[i, i])
    for n in range(len(z)):
        current = 0
        for i in range(count):
            current |= int(z[n, first + i]) << i
            weights[i] = g[n, first + i]
            for j in range(first, first + count):
                weights[i] -= H[first + i, j] * z[n, j]
        _subset_sums(weights, 0, n_low, low)
        _subset_sums(weights, n_low, count - n_low, high)
        best = current
        lowest = energies[best] + low[best % len(low)] + high[best >> n_low]
        lowest -= 8 * np.finfo(z.dtype).eps * unit
        for upper in range(len(high)):
            to_beat, n_better = lowest - high[upper], 0
            for lower in range(len(low)):  # a vectorised count spares most rows the search
                n_better += table[upper, lower] + low[lower] < to_beat
            for lower in range(len(low) if n_better else 0):
                energy = table[upper, lower] + low[lower] + high[upper]
                if energy < lowest:
                    lowest, best = energy, (upper << n_low) + lower
        changed += best != current
        for i in range(count):
            if (best ^ current) >> i & 1:
                _move(H, z, g, n, first + i, 1 - z[n, first + i])
    return changed
