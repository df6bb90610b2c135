"""Sylvester's Hadamard matrix H, and the fast transform by it. H is symmetric, and H² = n·I."""

import numpy as np

from hashing.runtime.jit import exact_inlined
from hashing.runtime.simd import FLOAT_LANES, load, store


def hadamard(size: int) -> np.ndarray:
    """(size, size) float32, for a power of two."""
    matrix = np.ones((1, 1), np.float32)
    while len(matrix) < size:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    return matrix


@exact_inlined
def transform(values: np.ndarray, start: int, size: int, width: int) -> None:
    """In place, H times the (size, width) matrix at a flat offset. Its rows are whole vectors."""
    step, stop = width, start + size * width
    while 4 * step <= size * width:
        for group in range(start, stop, 4 * step):
            for at in range(group, group + step, FLOAT_LANES):
                a, b = load(values, at), load(values, at + step)
                c, d = load(values, at + 2 * step), load(values, at + 3 * step)
                a, b, c, d = a + b, a - b, c + d, c - d
                store(values, at, a + c)
                store(values, at + step, b + d)
                store(values, at + 2 * step, a - c)
                store(values, at + 3 * step, b - d)
        step *= 4
    for at in range(start, stop - step, FLOAT_LANES):  # if the size is no power of four
        a, b = load(values, at), load(values, at + step)
        store(values, at, a + b)
        store(values, at + step, a - b)
