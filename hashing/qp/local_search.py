"""Kernels that lower ½zᵀHz − cᵀz over binary z.

Each works in place on rows `z` and keeps their gradients `g = Hz − c` up to date.
"""

import numpy as np

from hashing.runtime.jit import inlined, kernel

_LEAST_GAIN = 1e-6  # of a bit's own curvature; smaller gains are rounding and could cycle
_DOUBTFUL_BITS = 64
_STEPS_PER_BIT = 3
_BISECTIONS = 12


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
    flips, free_at = np.empty(n_steps, np.int64), np.empty(size, np.int32)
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
            sign[j], slope[j], free_at[j] = 1 - 2 * z[n, j], g[n, j], 0
        height = lowest = 0.0
        bit, direction, best_steps = 0, real(0), 0
        for step in range(n_steps):
            # One vectorised pass applies the last flip and finds the next, as an integer
            # minimum: order-preserving float bits on top, the index below.
            now, choice, last = np.int32(step), np.int32(2**31 - 1), np.uint64(bit)
            for j in range(size):
                moved = slope[j] + direction * H[last, j]
                slope[j] = moved
                change = (sign[j] * moved + half[j]) * per_unit
                raw = np.float32(change if free_at[j] <= now else barred).view(np.int32)
                ordered = np.int32(raw ^ ((raw >> 31) & 0x7FFFFFFF))
                choice = min(choice, np.int32((ordered & ~low_bits) | np.int32(j)))
            flips[step] = bit = int(choice & low_bits)
            direction = sign[bit]
            height += direction * slope[bit] + half[bit]
            sign[bit] = -direction
            # An irregular ban keeps the search out of cycles.
            free_at[bit] = step + 2 + shortest + ((step * step * 40503) >> 7) % spread
            if height < lowest - _LEAST_GAIN * unit:
                lowest, best_steps = height, step + 1
        for step in range(best_steps, n_steps):
            sign[flips[step]] *= -1
        for j in range(size):
            if sign[j] != 1 - 2 * z[n, j]:
                _move(H, z, g, n, j, 1 - z[n, j])


@inlined
def _choose_cheapest(costs: np.ndarray, chosen: np.ndarray) -> None:
    """Fill `chosen` with the places of about the lowest costs, found by vectorised counts."""
    low = high = np.float32(0)
    for cost in costs:
        high = max(high, cost)
    for _ in range(_BISECTIONS):
        middle, count = (low + high) / np.float32(2), 0
        for j in range(len(costs)):
            count += costs[j] <= middle
        low, high = (middle, high) if count < len(chosen) else (low, middle)
    count = 0
    for j in range(len(costs)):
        chosen[count] = j
        count += costs[j] <= high
        if count == len(chosen):
            break


@kernel
def search_doubtful_bits(H: np.ndarray, z: np.ndarray, g: np.ndarray) -> None:
    """Tabu search among the bits that are cheapest to flip. It is as good there as among all."""
    size = len(H)
    n_steps = _STEPS_PER_BIT * min(size, _DOUBTFUL_BITS)
    if size <= _DOUBTFUL_BITS:
        tabu_search(H, z, g, n_steps)
        return
    costs, chosen = np.empty(size, np.float32), np.zeros(_DOUBTFUL_BITS, np.uint64)
    block = np.empty((_DOUBTFUL_BITS, _DOUBTFUL_BITS), H.dtype)
    own_z, own_g = np.empty((1, _DOUBTFUL_BITS), z.dtype), np.empty((1, _DOUBTFUL_BITS), z.dtype)
    for n in range(len(z)):
        for j in range(size):
            costs[j] = (1 - 2 * z[n, j]) * g[n, j] + H[j, j] / 2
        _choose_cheapest(costs, chosen)
        for i, bit in enumerate(chosen):
            own_z[0, i], own_g[0, i] = z[n, bit], g[n, bit]
            for j in range(_DOUBTFUL_BITS):
                block[i, j] = H[bit, chosen[j]]
        tabu_search(block, own_z, own_g, n_steps)
        for i, bit in enumerate(chosen):
            if own_z[0, i] != z[n, bit]:
                _move(H, z, g, n, bit, own_z[0, i])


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
