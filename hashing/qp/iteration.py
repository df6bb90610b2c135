"""The ADMM iteration on a tile of problems, apart from its linear solve.

A tile has a slot for each problem in progress. A linear solver fills ``x = ρ(A + ρI)⁻¹ rhs``
for the live slots, and `advance` does the rest: the z and dual updates, the test for small
steps, and handing the slot of a finished problem to the next one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hashing.qp.inputs import Batch
from hashing.runtime.jit import inlined, kernel
from hashing.runtime.simd import VECTOR_BYTES, lane_sum, load, splat, store

# The residual of a converged problem can wobble. Iterating to half the tolerance, while a
# starting point need only meet all of it, makes a restart stop at its first check.
MARGIN = 0.5


class Settings(NamedTuple):
    rho: float
    mu: float
    relaxation: float
    tolerance: float
    rounding: float  # relative residual that float64 cannot get below
    curvature: float  # largest eigenvalue of A + μI
    largest_scale: float  # beyond this size of solution, the tolerance is absolute


class State(NamedTuple):
    """One row or entry per problem, updated in place."""

    z: np.ndarray
    dual: np.ndarray
    n_iter: np.ndarray
    deadline: np.ndarray  # the n_iter at which to stop
    primal_residual: np.ndarray
    dual_residual: np.ndarray

    def subset(self, problems: np.ndarray | slice) -> "State":
        """A view for a slice, and otherwise a copy."""
        return State(**{name: array[problems] for name, array in self._asdict().items()})

    def assign(self, problems: np.ndarray | slice, part: "State") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[problems] = values


class Tile(NamedTuple):
    """One row or entry per slot."""

    x: np.ndarray
    rhs: np.ndarray
    problem: np.ndarray
    typical: np.ndarray  # expected root mean square of the solution
    pull: np.ndarray  # ‖b‖/ρ, which sets the rounding noise


def new_state(count: int, size: int, dtype: DTypeLike = np.float64) -> State:
    z, dual = np.empty((count, size), dtype), np.empty((count, size), dtype)
    return State(z, dual, *np.zeros((2, count), np.int64), *np.zeros((2, count)))


def new_tile(slots: int, size: int) -> Tile:
    x, rhs = np.empty((2, slots, size))
    return Tile(x, rhs, np.empty(slots, np.int64), np.empty(slots), np.empty(slots))


@inlined
def row_of(array: np.ndarray, problem: int) -> int:
    """Where an array of a Batch keeps this problem. `max` spares numba a test of the sign."""
    return max(problem, 0) if array.shape[0] > 1 else 0


@kernel
def admit(
    tile: Tile, live: int, waiting: int, batch: Batch, state: State, settings: Settings
) -> tuple[int, int]:
    """Fill free slots with the problems from `waiting` on; return the new `live` and `waiting`."""
    b, v, lower, upper, first_z, first_dual = batch
    x, rhs, z, dual = tile.x, tile.rhs, state.z, state.dual
    per_rho, per_curvature = 1 / settings.rho, 1 / settings.curvature
    v_share = settings.mu / settings.curvature
    while live < len(x) and waiting < len(z):
        n = waiting
        nb, nv, nl, nu = row_of(b, n), row_of(v, n), row_of(lower, n), row_of(upper, n)
        nz, nd = row_of(first_z, n), row_of(first_dual, n)
        typical = pull = 0.0
        for i in range(z.shape[1]):
            z[n, i] = min(max(first_z[nz, i], lower[nl, i]), upper[nu, i])
        for i in range(z.shape[1]):
            dual[n, i] = first_dual[nd, i]
        for i in range(z.shape[1]):
            x[live, i] = z[n, i]
            rhs[live, i] = z[n, i] + (b[nb, i] - dual[n, i]) * per_rho
        for i in range(z.shape[1]):
            reach = abs(b[nb, i] * per_curvature + v[nv, i] * v_share)
            reach = min(reach, upper[nu, i] - lower[nl, i])
            typical += reach * reach
            pull += (b[nb, i] * per_rho) * (b[nb, i] * per_rho)
        tile.problem[live] = n
        tile.typical[live] = np.sqrt(typical / z.shape[1]) if typical > 0 else np.inf
        tile.pull[live] = np.sqrt(pull)
        live += 1
        waiting += 1
    return live, waiting


@kernel
def _update(
    x: Any, z: Any, dual: Any, b: Any, v: Any, lower: Any, upper: Any, constants: Any
) -> tuple[Any, Any, Any]:
    """The new z, dual and right-hand side, for scalars or for vectors."""
    alpha, rho, per_rho, x_share, v_share = constants
    target = z + alpha * (x - z) + dual * per_rho
    new = min(max(x_share * target + v_share * v, lower), upper)
    scaled_dual = target - new
    return new, rho * scaled_dual, b * per_rho + new - scaled_dual


@kernel
def advance(tile: Tile, live: int, batch: Batch, state: State, settings: Settings) -> int:
    """Finish one iteration on the first `live` slots; return how many stay live."""
    b, v, lower, upper = batch.b, batch.v, batch.lower, batch.upper
    x, rhs, problem, typical, pull = tile
    z, dual, n_iter, deadline, primal_residual, dual_residual = state
    size = z.shape[1]
    rho, per_rho, alpha = settings.rho, 1 / settings.rho, settings.relaxation
    x_share = settings.rho / (settings.mu + settings.rho)
    v_share = settings.mu / (settings.mu + settings.rho)
    scalars = (alpha, rho, per_rho, x_share, v_share)
    vectors = (splat(alpha), splat(rho), splat(per_rho), splat(x_share), splat(v_share))
    lanes, per_root_size = VECTOR_BYTES // z.itemsize, 1 / np.sqrt(size)
    whole = size - size % lanes
    for slot in range(live - 1, -1, -1):
        n = problem[slot]
        nb, nv, nl, nu = row_of(b, n), row_of(v, n), row_of(lower, n), row_of(upper, n)
        gaps = changes = lengths = splat(0.0)
        for i in range(0, whole, lanes):
            own, here = n * size + i, slot * size + i
            xs, olds = load(x, here), load(z, own)
            bs, vs = load(b, nb * size + i), load(v, nv * size + i)
            lows, highs = load(lower, nl * size + i), load(upper, nu * size + i)
            news, duals, sides = _update(xs, olds, load(dual, own), bs, vs, lows, highs, vectors)
            store(z, own, news)
            store(dual, own, duals)
            store(rhs, here, sides)
            gaps = gaps + (xs - news) * (xs - news)
            changes = changes + (news - olds) * (news - olds)
            lengths = lengths + news * news
        gap, change, length = lane_sum(gaps), lane_sum(changes), lane_sum(lengths)
        for i in range(whole, size):
            solved, old, low, high = x[slot, i], z[n, i], lower[nl, i], upper[nu, i]
            new, dual[n, i], rhs[slot, i] = _update(
                solved, old, dual[n, i], b[nb, i], v[nv, i], low, high, scalars
            )
            z[n, i] = new
            gap += (solved - new) * (solved - new)
            change += (new - old) * (new - old)
            length += new * new
        n_iter[n] += 1
        z_norm = np.sqrt(length)
        scale = min(settings.largest_scale, max(typical[slot], z_norm * per_root_size))
        allowed = settings.tolerance * scale + settings.rounding * (z_norm + pull[slot])
        if n_iter[n] > 1:
            allowed *= MARGIN
        if max(gap, change) < allowed * allowed or n_iter[n] >= deadline[n]:
            primal_residual[n] = np.sqrt(gap)
            dual_residual[n] = rho * np.sqrt(change)
            live -= 1
            problem[slot], typical[slot], pull[slot] = problem[live], typical[live], pull[live]
            for i in range(size):
                x[slot, i], rhs[slot, i] = x[live, i], rhs[live, i]
    return live


def iterate(
    solve: Callable[[np.ndarray, np.ndarray], None], batch: Batch, state: State, settings: Settings
) -> None:
    """Run every problem to its end, with `solve(rhs, x)` overwriting its starting guess `x`."""
    count, size = state.z.shape
    tile = new_tile(min(count, 64, max(1, 2**19 // size)), size)
    live, waiting = admit(tile, 0, 0, batch, state, settings)
    while live:
        solve(tile.rhs[:live], tile.x[:live])
        live = advance(tile, live, batch, state, settings)
        live, waiting = admit(tile, live, waiting, batch, state, settings)


@kernel
def iterate_dense(
    inverse: np.ndarray, tile: Tile, batch: Batch, state: State, settings: Settings
) -> None:
    """`iterate` without leaving compiled code: the solve is one product with ρ(A + ρI)⁻¹."""
    live, waiting = np.int64(0), np.int64(0)
    while live or waiting < len(state.z):
        live, waiting = admit(tile, live, waiting, batch, state, settings)
        np.dot(tile.rhs[:live], inverse, tile.x[:live])
        live = advance(tile, live, batch, state, settings)
