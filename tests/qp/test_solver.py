import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from hashing.qp import ProxBQP, solve_proxbqp

pytestmark = pytest.mark.filterwarnings("error")
SOLVERS = ["cholesky", "sparse", "cg"]


def make(seed, eigenvalues, n=20):
    """A = CᵀC with the given spectrum, and targets whose solutions lie partly on the bounds."""
    rng = np.random.default_rng(seed)
    size = len(eigenvalues)
    C = np.sqrt(eigenvalues)[:, None] * np.linalg.qr(rng.standard_normal((size, size)))[0]
    return C, rng.normal(0.5, 0.6, (n, size)) @ C.T, rng.random((n, size))


def bvls(C, d, v, mu, lower=0.0, upper=1.0):
    stacked = np.vstack([C, np.sqrt(mu) * np.eye(C.shape[1])])
    unit = 1e6 / np.abs(stacked).max()  # BVLS has an absolute tolerance
    lower, upper = np.broadcast_to(lower, v.shape), np.broadcast_to(upper, v.shape)
    return np.array(
        [
            lsq_linear(
                stacked * unit,
                np.r_[d[n], np.sqrt(mu) * v[n]] * unit,
                (lower[n], upper[n]),
                method="bvls",
                tol=1e-15,
                max_iter=1000,
            ).x
            for n in range(len(v))
        ]
    )


def laplacian(side):
    path = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return sparse.kronsum(path, path).tocsr()


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e7, 1e10])
@pytest.mark.parametrize("mu", [0, 1e-8, 1e-4, 1e-2, 1])
def test_matches_bvls_at_any_conditioning(condition, mu):
    C, d, v = make(0, np.geomspace(1 / condition, 1, 24))
    result = solve_proxbqp(C.T @ C, d @ C, v, mu)
    assert result.converged.all()
    np.testing.assert_allclose(result.z, bvls(C, d, v, mu), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("factor", [1e-100, 1e-9, 1, 1e9, 1e100])
@pytest.mark.parametrize("rank", [5, 16])
def test_scale_and_rank_do_not_matter(solver, factor, rank):
    C, d, v = make(1, np.r_[np.geomspace(1e-10, 1, rank), np.zeros(16 - rank)])
    result = solve_proxbqp(factor * C.T @ C, factor * d @ C, v, factor * 0.01, linear_solver=solver)
    np.testing.assert_allclose(result.z, bvls(C, d, v, 0.01), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_singular_matrix_without_mu_reaches_the_optimal_value(solver):
    C, d, v = make(2, np.r_[np.linspace(0.2, 1, 8), np.zeros(4)])
    z = solve_proxbqp(C.T @ C, d @ C, v, 0, linear_solver=solver, max_iter=20000).z
    misfits = [np.square(x @ C.T - d).sum(axis=1) for x in (z, bvls(C, d, v, 0))]
    np.testing.assert_allclose(*misfits, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_random_bounds(solver, seed):
    rng = np.random.default_rng(seed)
    C, d, v = make(seed, rng.random(rng.integers(1, 20)) * 3)
    lower = rng.normal(0, 1, v.shape)
    upper = lower + rng.random(v.shape) + 0.01
    lower[rng.random(v.shape) < 0.3], upper[rng.random(v.shape) < 0.3] = -np.inf, np.inf
    inputs = [C.T @ C, d @ C, v, 0.3, lower, upper]
    copies = [np.copy(value) for value in inputs]
    z = solve_proxbqp(*inputs, linear_solver=solver).z
    assert ((lower <= z) & (z <= upper)).all()
    np.testing.assert_allclose(z, bvls(C, d, v, 0.3, lower, upper), atol=1e-3)
    for value, copy in zip(inputs, copies, strict=True):
        np.testing.assert_array_equal(value, copy)


@pytest.mark.parametrize("plain", [False, True])
def test_does_not_stop_while_z_rests_on_a_corner(plain):
    result = solve_proxbqp([[1, -2], [-2, 5]], [-6, 4], [0, 0], 1, plain=plain)
    np.testing.assert_allclose(result.z, [0, 2 / 3], atol=1e-4)
    assert result.converged


def test_half_infinite_bounds_give_finite_diagnostics():
    result = solve_proxbqp(np.eye(2), [0, 0], [0, 0], 1, [-1, -np.inf], [np.inf, 1])
    assert result.z.tolist() == [0, 0]
    assert np.isfinite([*result.dual, result.primal_residual, result.dual_residual]).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rho", ["auto", "paper"])
def test_zero_matrix(solver, rho):
    options = {"linear_solver": solver, "rho": rho}
    z = solve_proxbqp(np.zeros((3, 3)), [0.5, -4, 9], [0.1] * 3, 2, **options).z
    np.testing.assert_allclose(z, [0.35, 0, 1], atol=1e-4)
    z = solve_proxbqp(np.zeros((2, 2)), [0.5, -4], [0.1] * 2, 0, **options).z
    assert z.tolist() == [1, 0]


def test_equal_bounds_fix_a_variable():
    z = solve_proxbqp([[2, 1], [1, 2]], [1, 1], [0, 0], 0, [0.2, 0], [0.2, 1]).z
    assert z[0] == 0.2
    assert z[1] == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize("size", [1e-8, 1e6])
def test_solutions_of_any_size(size):
    C, d, v = make(3, np.linspace(0.05, 1, 10))
    z = solve_proxbqp(C.T @ C, size * d @ C, size * v, 0.1, 0, size).z
    np.testing.assert_allclose(z / size, bvls(C, d, v, 0.1), atol=1e-3)


@pytest.mark.parametrize("mu", [1e-3, 0.2])
def test_float32(mu):
    C, d, v = make(4, np.geomspace(1e-3, 1, 16))
    single = [array.astype(np.float32) for array in (C.T @ C, d @ C, v)]
    z = solve_proxbqp(*single, mu, 0.1, 0.7).z
    assert z.dtype == np.float32
    assert 0.1 <= float(z.min()) <= float(z.max()) <= 0.7
    np.testing.assert_allclose(z, bvls(C, d, v, mu, 0.1, 0.7), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mu", [1e-3, 0.05])
def test_restart_stops_at_the_first_check(solver, dtype, mu):
    C, d, v = make(5, np.geomspace(1e-4, 1, 16), n=300)
    problem = ProxBQP((C.T @ C).astype(dtype), mu, linear_solver=solver)
    b = (d @ C).astype(dtype)
    assert (problem.solve(b, v, warm_start=problem.solve(b, v)).n_iter == 1).all()


def test_warm_start_survives_a_changed_matrix():
    C, d, v = make(6, np.linspace(0.1, 1, 16), n=200)
    earlier = solve_proxbqp(C.T @ C, d @ C, v, 0.1, rho=5.0)
    moved = (1.001 * C.T @ C, d @ C, v, 0.1)
    warm, cold = solve_proxbqp(*moved, warm_start=earlier), solve_proxbqp(*moved)
    assert warm.n_iter.sum() < 0.7 * cold.n_iter.sum()
    np.testing.assert_allclose(warm.z, cold.z, atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_answer_is_independent_of_batch_and_threads(solver):
    C, d, v = make(7, np.linspace(0.1, 1, 16), n=1500)
    problem = ProxBQP(C.T @ C, 0.1, linear_solver=solver)
    together = problem.solve(d @ C, v, n_jobs=3)
    assert len(set(together.n_iter)) > 1
    np.testing.assert_allclose(problem.solve(d @ C, v, n_jobs=1).z, together.z, atol=1e-6)
    np.testing.assert_allclose(problem.solve(d[99] @ C, v[99]).z, together.z[99], atol=1e-6)


def test_plain_option_is_the_papers_iteration():
    C, d, v = make(8, np.r_[0, np.linspace(0.25, 4, 7)])
    A, b, mu = C.T @ C, d @ C, 0.3
    with pytest.warns(ConvergenceWarning, match="larger max_iter"):
        result = solve_proxbqp(A, b, v, mu, rho="paper", plain=True, max_iter=4)
    z, scaled_dual = v, 0 * v
    for _ in range(4):  # ρ = √(0.25·4) = 1
        x = np.linalg.solve(A + np.eye(8), (b + z - scaled_dual).T).T
        z = np.clip((mu * v + x + scaled_dual) / (mu + 1), 0, 1)
        scaled_dual = scaled_dual + x - z
    np.testing.assert_allclose(result.z, z, atol=1e-12)
    np.testing.assert_allclose(result.dual, scaled_dual, atol=1e-12)
    np.testing.assert_allclose(result.primal_residual, np.linalg.norm(x - z, axis=1), atol=1e-12)
    assert not result.converged.any()


@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_papers_rho_skips_the_null_space_without_a_dense_matrix(wrap):
    C, _, _ = make(9, np.r_[np.zeros(30), np.linspace(0.04, 9, 70)])
    assert ProxBQP(wrap(C.T @ C), 1, "paper").rho == pytest.approx(0.6, rel=0.02)


def test_large_sparse_paths_agree_and_stay_sparse():
    A = laplacian(100)
    b, v = np.random.default_rng(0).standard_normal((2, A.shape[0]))
    operator = LinearOperator(A.shape, matvec=lambda x: A @ x, dtype=float)
    solve_proxbqp(laplacian(2), b[:4], v[:4], 1)  # compile before tracing
    tracemalloc.start()
    answers = [
        solve_proxbqp(A, b, v, 0.1).z,
        solve_proxbqp(A, b, v, 0.1, linear_solver="cg").z,
        solve_proxbqp(operator, b, v, 0.1).z,
        solve_proxbqp(operator, b, v, 0.1, preconditioner=sparse.diags(1 / A.diagonal())).z,
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    for z in answers:
        projected = np.clip(z - (A @ z - b + 0.1 * (z - v)), 0, 1)
        np.testing.assert_allclose(z, projected, atol=1e-4)


def test_automatic_choice_of_linear_solver():
    tangled = sparse.random(6000, 6000, density=1e-3, random_state=np.random.default_rng(0))
    matrices = [np.eye(3), laplacian(9), tangled @ tangled.T, aslinearoperator(np.eye(3))]
    assert [ProxBQP(A, 1).linear_solver for A in matrices] == ["cholesky", "sparse", "cg", "cg"]


def test_unbounded_problem_is_not_reported_as_converged():
    with pytest.warns(ConvergenceWarning, match="has a minimum"):
        result = solve_proxbqp(np.diag([1.0, 0.0]), [1, 1], [0, 0], 0, -np.inf, np.inf)
    assert not result.converged


def test_empty_batch():
    assert solve_proxbqp(np.eye(2), np.zeros((0, 2)), [0, 0], 1).z.shape == (0, 2)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([[1, 2], [0, 1]], "not symmetric"),
        ([[1, 0], [0, -0.001]], "indefinite"),
        ([[-1, 0], [0, -1]], "indefinite"),
        ([[1, 0], [0, np.nan]], "NaN"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_bad_matrix(wrap, A, message):
    with pytest.raises(ValueError, match=message):
        solve_proxbqp(wrap(np.array(A, float)), [0, 0], [0, 0], 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [0, 2]}, "lower > upper for variable 1"),
        ({"lower": np.inf, "upper": np.inf}, "no finite value"),
        ({"upper": np.nan}, "upper contains NaN"),
        ({"b": [[0, 0], [0, np.nan]]}, r"b contains NaN at index \(1, 1\)"),
        ({"v": [0, 0, 0]}, r"v has shape \(3,\)"),
        ({"b": np.zeros((3, 2)), "v": np.zeros((4, 2))}, "b has 3 rows, v has 4 rows"),
        ({"mu": -1}, "mu must be"),
        ({"rho": 0}, "rho must be"),
        ({"linear_solver": "lu"}, "linear_solver must be one of"),
        ({"warm_start": (np.zeros(3), np.zeros(3))}, "warm_start has shape"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        solve_proxbqp(**{"A": np.eye(2), "b": [0, 0], "v": [0, 0], "mu": 1, **change})
