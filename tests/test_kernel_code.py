"""The shorter code that kernels are compiled to, against Python's own results."""

import sys
import tracemalloc
from itertools import product

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache

from hashing.runtime.jit import exact_kernel


def uncached(function):
    compiled = exact_kernel(function)
    compiled._cache = NullCache()
    return compiled


def test_ranges_of_any_direction_and_step():
    @uncached
    def digest(start, stop, step):
        total = 0
        for number in range(start, stop, step):
            total = (31 * total + number + 100) % 1_000_003
        return total

    for span in product(range(-7, 8), range(-7, 8), (-8, -3, -1, 1, 2, 5)):
        assert digest(*span) == digest.py_func(*span)
    with pytest.raises(ValueError, match="step is zero"):
        digest(0, 3, 0)


def test_elements_and_rows_by_any_index():
    @uncached
    def picks(cube, i, j, k):
        cube[i, j][k] += 1
        cube[i][j, k] *= 2
        return cube[i, j, k], cube[i], cube[i, j], len(cube[i]), cube[i].size

    cube = np.arange(24.0).reshape(2, 3, 4)
    for index in product(range(-2, 2), range(-3, 3), range(-4, 4)):
        np.testing.assert_equal(picks(cube.copy(), *index), picks.py_func(cube.copy(), *index))


def test_min_and_max_treat_nan_as_python_does():
    both = uncached(lambda a, b: (min(a, b), max(a, b)))
    for pair in product((np.nan, -np.inf, -1.0, 2.0), repeat=2):
        np.testing.assert_equal(both(*pair), (min(pair), max(pair)))
    assert both(-3, 2.5) == (-3, 2.5)


def test_products_and_new_arrays():
    @uncached
    def gram(rows):
        out = np.empty((rows.shape[1], rows.shape[1]))
        np.dot(rows.T, rows, out)
        return out, np.zeros((2, 3, 5), np.int16)

    rows = np.random.default_rng(0).normal(size=(7, 3))
    out, zeros = gram(rows)
    np.testing.assert_allclose(out, rows.T @ rows)
    np.testing.assert_array_equal(zeros, np.zeros((2, 3, 5), np.int16), strict=True)
    assert zeros.flags.c_contiguous and zeros.ctypes.data % 64 == 0


def test_borrowed_and_owned_arrays_are_neither_leaked_nor_freed():
    @uncached
    def either(given, other, is_new):
        chosen = given[0]
        for rows in (given, other):
            for row in rows:
                chosen = np.zeros(10_000) if is_new else row
        return chosen

    given, other = np.ones((3, 4)), np.full((2, 4), 7.0)
    assert either(given, other, False).tolist() == [7] * 4
    before = sys.getrefcount(given), sys.getrefcount(other)
    tracemalloc.start()
    for is_new in (True, False) * 50:
        assert either(given, other, is_new)[0] == (0 if is_new else 7)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 80_000
    assert (sys.getrefcount(given), sys.getrefcount(other)) == before


def test_other_code_is_compiled_as_numba_does_it():
    uncached(lambda a: min(a, 2))(1)
    assert numba.njit(lambda a: min(a[0], 2, 0) + np.dot(a, a))(np.ones(3)) == 3
