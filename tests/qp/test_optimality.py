"""`converged` must mean right, whatever the units and however flat the problem is."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy
from scipy import sparse
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

from hashing.qp import ProxBQP, solve_proxbqp

pytestmark = pytest.mark.filterwarnings("error")
SOLVERS = ["cholesky", "sparse", "cg", "operator"]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def solve(A, b, solver, lower=0.0, upper=1.0, mu=0, warm_start=None, **options):
    if solver == "operator":
        A, solver = aslinearoperator(A), "cg"
    problem = ProxBQP(A, mu, linear_solver=solver, **options)
    return problem.solve(b, np.zeros(A.shape[0]), lower, upper, warm_start=warm_start, warn=False)


def bvls(A, b, upper):
    """For a positive definite A, in units where BVLS itself is accurate."""
    units = np.sqrt(A.diagonal().astype(float))
    R = np.linalg.cholesky(A / units / units[:, None]).T
    bounds = (0 * units, upper * units)
    targets = np.linalg.solve(R.T, (b / units).T).T
    return (
        np.array([lsq_linear(R, d, bounds, "bvls", 1e-15, max_iter=999).x for d in targets]) / units
    )


@every_solver
@pytest.mark.parametrize(
    ("diagonal", "b", "dtype", "answer"),
    [
        ([1e6, 0], [5e5, 1], np.float64, [0.5, 1]),
        ([1e6, 0], [5e5, 1e-30], np.float64, [0.5, 1]),
        ([1, 1e7], [0.5, 2.5e6], np.float32, [0.5, 0.25]),
    ],
)
def test_flat_and_steep_axes(solver, diagonal, b, dtype, answer):
    A, b = np.diag(diagonal).astype(dtype), np.array(b, dtype)
    result = solve(A, b, solver)
    assert result.converged
    np.testing.assert_allclose(result.z, answer, atol=1e-5)
    np.testing.assert_allclose(result.dual, b - A @ result.z, atol=1e-5 * A.max())
    # These are too hard without rescaling, and must not claim to have converged to a wrong point.
    for options in ({"plain": True}, {"rho": "paper"}, {"rho": 1e6}):
        result = solve(A, b, solver, **options)
        assert not result.converged or np.abs(result.z - answer).max() < 1e-4


@every_solver
@pytest.mark.parametrize("options", [{"plain": True}, {"rho": "paper"}, {"rho": 10.0}], ids=str)
@pytest.mark.parametrize(("flat", "dtype"), [(0, np.float64), (1, np.float32)])
def test_without_rescaling_mild_axes_converge_and_steep_ones_say_that_they_did_not(
    solver, options, flat, dtype
):
    answer = [0.25, 0.5 if flat else 1]
    mild, steep = (
        solve(
            np.diag([slope, flat]).astype(dtype),
            np.array([slope / 4, 0.5], dtype),
            solver,
            **options,
        )
        for slope in (100, 1e7)
    )
    assert mild.converged
    np.testing.assert_allclose(mild.z, answer, atol=1e-4)
    assert steep.converged == (np.abs(steep.z - answer).max() < 1e-4)


@every_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("box_in_same_units", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_least_squares_in_mixed_units_matches_bvls(solver, dtype, box_in_same_units, seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3.5, 3.5, 4 + 3 * seed) if seed else np.array([1e4, 1, 1, 1])
    upper = 1 / units if box_in_same_units else np.ones(len(units))
    C = rng.standard_normal((50, len(units))) * units
    d = (rng.normal(0.5, 0.5, (12, len(units))) * upper) @ C.T + rng.normal(0, 0.1, (12, 50))
    A, b = (C.T @ C).astype(dtype), (d @ C).astype(dtype)
    expected, result = bvls(A, b, upper), solve(A, b, solver, upper=upper)
    assert result.converged.all()
    np.testing.assert_allclose(result.z / upper, expected / upper, atol=1e-4)
    plain = solve(A, b, solver, upper=upper, plain=True) if solver == "cholesky" else result
    assert (np.abs(plain.z - expected) / upper)[plain.converged].max(initial=0) < 1e-4


@every_solver
@pytest.mark.parametrize("slope", [1, 1e-6])
@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_singular_matrix_with_b_outside_its_range(solver, slope, spread, seed):
    """The gradient at a chosen point is made to prove that point, and only it, optimal."""
    rng = np.random.default_rng(seed)
    rank, size = 3 + seed, 9 + seed
    units = 10 ** rng.uniform(-spread, spread, size)
    C = rng.standard_normal((rank, size)) * units
    answer = np.c_[rng.uniform(0.1, 0.9, (6, rank - 1)), rng.integers(0, 2, (6, size - rank + 1))]
    pressure = (
        slope * units * rng.uniform(0.5, 1, answer.shape) * (1.0 * (answer == 1) - (answer == 0))
    )
    A = C.T @ C
    result = solve(A, answer @ A + pressure, solver)
    assert result.converged.all()
    np.testing.assert_allclose(result.z, answer, atol=1e-4)
    plain = solve(A, answer @ A + pressure, "cholesky", plain=True)
    assert plain.converged.all() or (slope, spread) != (1, 0)  # the others are too hard for it
    assert np.abs(plain.z - answer)[plain.converged].max(initial=0) < 1e-3


@pytest.mark.parametrize("solver", ["sparse", "cg", "operator"])
def test_mixed_units_beyond_the_size_of_the_finish(solver):
    rng, size = np.random.default_rng(0), 900
    units = 10 ** rng.uniform(-3, 3, size)
    A = sparse.diags(units) @ sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (size, size))
    A = sparse.csr_array(A @ sparse.diags(units))
    answer = np.clip(rng.normal(0.5, 0.5, size), 0, 1)
    result = solve(A, A @ answer + units * (1.0 * (answer == 1) - (answer == 0)), solver)
    assert result.converged
    np.testing.assert_allclose(result.z, answer, atol=1e-4)


def test_a_slight_slope_in_a_large_problem_is_reported():
    A = sparse.block_diag([sparse.csr_array(1e6 * np.ones((2, 2)))] * 300, "csr")
    assert solve(A, np.tile([3e6, 3e6], 300), "sparse").converged
    assert not solve(A, np.tile([5e5 + 1, 5e5 - 1], 300), "sparse").converged


@every_solver
def test_a_ray_without_a_minimum_is_reported(solver):
    assert solve(np.ones((2, 2)), [1, 0], solver, -5, 5).converged
    assert not solve(np.ones((2, 2)), [1, 0], solver, -np.inf, np.inf).converged


@pytest.mark.parametrize("size", [1e-200, 1e-42, 1e42, 1e200])
def test_solutions_beyond_the_range_of_float32(size):
    A, answer = np.array([[2.0, 1], [1, 3]]), np.array([0.3, 0.6])
    result = solve_proxbqp(A, size * A @ answer, [0, 0], 0, 0, size)
    np.testing.assert_allclose(result.z / size, answer, atol=1e-4)


@every_solver
def test_restart_and_dual_in_mixed_units(solver):
    rng = np.random.default_rng(0)
    C = rng.standard_normal((20, 6)) * np.geomspace(0.1, 100, 6)
    A, b = C.T @ C, rng.normal(0.5, 0.6, (30, 6)) @ C.T @ C
    first = solve(A, b, solver, mu=0.3)
    units = np.sqrt(A.diagonal())
    np.testing.assert_allclose(first.dual / units, (b - first.z @ A) / units, atol=1e-3)
    assert (solve(A, b, solver, mu=0.3, warm_start=first).n_iter == 1).all()


def design_matrix(kind, n_rows, size, rng):
    if kind == "bumps":
        return np.exp(-np.square(rng.random((n_rows, 1)) - rng.random(size)) / 1e-4)
    if kind == "decays":
        return np.exp(-np.outer(np.linspace(0, 5, n_rows), np.geomspace(0.01, 100, size)))
    if kind == "repeated":
        return np.tile(rng.standard_normal((n_rows, size // 2)), 2)
    return rng.random((n_rows, size))


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.15.0", reason="SciPy's own nnls cycles on these"
)
@pytest.mark.parametrize("kind", ["bumps", "decays", "repeated", "positive"])
@pytest.mark.parametrize(("n_rows", "spread"), [(500, 0), (500, 8), (60, 0), (60, 8)])
def test_large_nnls_reaches_scipys_residual(kind, n_rows, spread):
    rng = np.random.default_rng(0)
    C = design_matrix(kind, n_rows, 600, rng)
    d = C @ (rng.random(600) * (rng.random(600) < 0.1)) + 0.02 * rng.normal(size=n_rows)
    least = nnls(C, d, maxiter=10**6)[1]
    C = C * np.exp(rng.uniform(-spread, spread, 600))  # the units do not change the least residual
    result = solve_proxbqp(C.T @ C, d @ C, np.zeros(600), 0, lower=0, upper=np.inf)
    assert result.converged
    assert result.z.min() >= 0
    assert np.linalg.norm(C @ result.z - d) <= 1.0001 * least + 1e-6 * np.linalg.norm(d)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_ill_conditioned_box_matches_bvls(seed):
    rng = np.random.default_rng(seed)
    C = design_matrix("bumps", 100, 520, rng)
    d = C @ rng.normal(0, 0.3, 520) + 0.1 * rng.normal(size=100)
    lower = np.where(rng.random(520) < 0.02, -np.inf, -0.05)
    least = lsq_linear(C, d, (lower, 0.1), "bvls", 1e-14, max_iter=10**4).cost
    result = solve_proxbqp(C.T @ C, d @ C, np.zeros(520), 0, lower, 0.1)
    assert result.converged
    assert np.square(C @ result.z - d).sum() / 2 <= 1.0001 * least + 1e-10


@pytest.mark.parametrize("rank", [40, 300])
def test_a_large_indefinite_matrix_is_refused(rank):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((300, rank)))[0]
    with pytest.raises(ValueError, match="semidefinite"):
        ProxBQP(axes * np.r_[np.ones(rank - 1), -1e-3] @ axes.T, 0)


def test_a_tight_tolerance_is_met():
    rng = np.random.default_rng(0)
    C = rng.standard_normal((30, 9))
    b = rng.normal(0.5, 0.6, (40, 9)) @ C.T @ C
    z = solve_proxbqp(C.T @ C, b, 0 * b, 0, tol=1e-11).z
    np.testing.assert_allclose(z, bvls(C.T @ C, b, 1), atol=1e-10)


def test_the_lanes_of_avx512_give_the_same_answers(tmp_path):
    script = """import sys, numpy as np
from hashing.runtime import simd
if sys.argv[1:]:
    simd.WIDE_LANES, simd.splat_wide = 48 - simd.WIDE_LANES, simd.splatter(48 - simd.WIDE_LANES)
from hashing.qp import solve_binary_lsq, solve_proxbqp
C, d = np.split(np.random.default_rng(0).standard_normal((170, 100)), [70])
print(solve_proxbqp(C @ C.T, d @ C.T, 0, 30).z.round(4).sum())
print(solve_binary_lsq(C.T, d, 0, 0, method="anneal").x.sum())"""
    usual, other = (
        subprocess.check_output([sys.executable, "-c", script, *flag], env={**os.environ, **cache})
        for flag, cache in (([], {}), (["other"], {"NUMBA_CACHE_DIR": str(tmp_path)}))
    )
    assert usual == other
