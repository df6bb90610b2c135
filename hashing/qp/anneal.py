"""Annealed ADMM for min ½xᵀAx − cᵀx over binary x.

Write x as signs z. Then zᵢ² is constant, so subtracting ½γ‖z‖² changes no binary solution, and
pushes the relaxed one towards the corners. That is the paper's z-update with a negative μ and v at
the centre of the cube: it multiplies by a gain above 1 before it clips. The gain grows over a
fixed number of iterations, all on one factorisation. A local search then mends single bits.

Where the Hadamard matrix diagonalises A, two fast transforms replace each product with a matrix.
"""

import numpy as np

from hashing.qp.local_search import flip_bits, search_doubtful_bits
from hashing.runtime.hadamard import hadamard, transform
from hashing.runtime.jit import exact_inlined, exact_kernel, frozen
from hashing.runtime.products import PANEL_ROWS, as_panels, new_tiles, panel_product
from hashing.runtime.simd import WIDE_LANES, load_wide, multiply_add, splat_wide, store

_ITERATIONS = 10  # twice as many gain about 1% of a long code's error

# Values at even steps from the first iteration to the last. Over-relaxation beyond 2 would never
# converge, but here it shakes the early iterations out of poor corners.
_GAINS = (1.0, 1.85, 1.9, 5.0)
_RELAXATIONS = (2.4, 1.8)
_PENALTY = 0.74  # each variable's ρ, as a share of its own curvature

_Z, _SCALED_DUAL, _SCALED_B, _RIGHT_SIDE, _X = range(5)


@exact_inlined
def _multiply(matrix: np.ndarray, tiles: np.ndarray, source: int, target: int) -> None:
    """One tile times panels; or, if the matrix has one column, by that Hadamard spectrum."""
    size, read, at = tiles.shape[1], source * tiles[0].size, target * tiles[0].size
    if matrix.shape[1] > 1 or size <= PANEL_ROWS:
        for first in range(0, size, PANEL_ROWS):
            for i, row in enumerate(panel_product(matrix, first, tiles, read, multiply_add)):
                store(tiles, at + (first + i) * WIDE_LANES, row)
        return
    for i in range(0, size * WIDE_LANES, WIDE_LANES):
        store(tiles, at + i, load_wide(tiles, read + i))
    transform(tiles, at, size, WIDE_LANES)
    for i in range(size):
        own = at + i * WIDE_LANES
        store(tiles, own, load_wide(tiles, own) * splat_wide(matrix[i, 0]))
    transform(tiles, at, size, WIDE_LANES)


@exact_kernel
def _anneal_tile(inverse: np.ndarray, tiles: np.ndarray, schedule: np.ndarray) -> None:
    """From z = 0, with b/ρ in its tile and in the right-hand side."""
    stride = tiles[0].size
    high, low = splat_wide(np.float32(1)), splat_wide(np.float32(-1))
    for at in range(0, _SCALED_B * stride, WIDE_LANES):
        store(tiles, at, splat_wide(np.float32(0)))
    for step in range(len(schedule)):
        gain, alpha = splat_wide(schedule[step, 0]), splat_wide(schedule[step, 1])
        _multiply(inverse, tiles, _RIGHT_SIDE, _X)
        for at in range(0, stride, WIDE_LANES):
            x, old = load_wide(tiles, _X * stride + at), load_wide(tiles, _Z * stride + at)
            target = old + alpha * (x - old) + load_wide(tiles, _SCALED_DUAL * stride + at)
            new = min(max(gain * target, low), high)
            right_side = load_wide(tiles, _SCALED_B * stride + at) + new - (target - new)
            store(tiles, _Z * stride + at, new)
            store(tiles, _SCALED_DUAL * stride + at, target - new)
            store(tiles, _RIGHT_SIDE * stride + at, right_side)


@exact_kernel
def _solve(
    matrix: np.ndarray,
    panels: np.ndarray,
    inverse: np.ndarray,
    schedule: np.ndarray,
    scaled_b: np.ndarray,
    c: np.ndarray,
    bits: np.ndarray,
    thorough: bool,
) -> None:
    size = len(matrix)
    tiles = new_tiles(_X + 1, size)
    codes, products = tiles[_Z], tiles[_X]
    x, gradient = np.empty((WIDE_LANES, size), np.float32), np.empty((WIDE_LANES, size), np.float32)
    for start in range(0, len(c), WIDE_LANES):
        count = min(WIDE_LANES, len(c) - start)
        for lane in range(count):
            for i in range(size):
                tiles[_SCALED_B, i, lane] = scaled_b[start + lane, i]
        for at in range(0, codes.size, WIDE_LANES):
            store(tiles[_RIGHT_SIDE], at, load_wide(tiles[_SCALED_B], at))
        _anneal_tile(inverse, tiles, schedule)
        for i in range(size):
            for lane in range(WIDE_LANES):
                codes[i, lane] = codes[i, lane] > 0
        _multiply(panels, tiles, _Z, _X)
        for lane in range(count):
            for i in range(size):
                x[lane, i] = codes[i, lane]
                gradient[lane, i] = products[i, lane] - c[start + lane, i]
        flip_bits(matrix, x[:count], gradient[:count])
        if thorough:
            search_doubtful_bits(matrix, x[:count], gradient[:count])
            flip_bits(matrix, x[:count], gradient[:count])
        for lane in range(count):
            for i in range(size):
                bits[start + lane, i] = x[lane, i]


class Annealer:
    """Factors a positive semidefinite (D, D) matrix A once, and works in float32.

    Unless `annealed`, the iterations only solve the relaxed problem, for comparison. If
    `thorough`, a tabu search follows the single flips, which more than doubles the time.
    `is_dyadic` promises that the Hadamard matrix diagonalises A.
    """

    def __init__(
        self, A: np.ndarray, annealed: bool = True, thorough: bool = True, is_dyadic: bool = False
    ) -> None:
        self._thorough = thorough
        self._unit = float(A.diagonal().max()) or 1.0
        matrix = A.astype(np.float64) / self._unit
        matrix[np.abs(matrix) < 1e-30] = 0
        penalties = _PENALTY * np.maximum(matrix.diagonal(), 1e-20)
        roots = np.sqrt(penalties)  # the factorisation is of a matrix with an even diagonal
        inverse = np.linalg.inv(matrix / roots / roots[:, None] + np.eye(len(A)))
        inverse, self._matrix = (
            inverse * roots / roots[:, None],
            np.ascontiguousarray(matrix, np.float32),
        )
        self._inverse, self._panels = (
            as_panels(hadamard(len(A)) @ each[:, :1] / len(A) if is_dyadic else each)
            for each in (inverse, matrix)
        )
        self._centre = (matrix.sum(axis=1) / 2).astype(np.float32)
        self._per_penalty = (2 / penalties).astype(np.float32)
        self._decisive = (np.abs(matrix).sum(axis=1) / 2 + penalties).astype(np.float32)
        phases = np.linspace(0, 1, _ITERATIONS)
        gains, relaxations = (
            np.interp(phases, np.linspace(0, 1, len(knots)), knots)
            for knots in ((np.log(_GAINS), _RELAXATIONS) if annealed else ([0.0], [1.7]))
        )
        self._schedule = np.column_stack([np.exp(gains), relaxations]).astype(np.float32)

    def solve(self, c: np.ndarray) -> np.ndarray:
        """(N, D) to (N, D) uint8, on the calling thread. No row depends on the others."""
        with np.errstate(over="ignore"):
            pulls = (c / self._unit).astype(np.float32, copy=False) - self._centre
        # A stronger pull decides its bit whatever the others are, and would only shake them.
        np.clip(pulls, -self._decisive, self._decisive, out=pulls)
        scaled_b, linear = frozen(pulls * self._per_penalty), frozen(pulls + self._centre)
        bits = np.empty(c.shape, np.uint8)
        _solve(
            self._matrix,
            self._panels,
            self._inverse,
            self._schedule,
            scaled_b,
            linear,
            bits,
            self._thorough,
        )
        return bits
