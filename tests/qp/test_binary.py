import itertools

import numpy as np
import pytest

from hashing.qp import solve_binary_lsq


def make(seed, n_bits, n=200):
    rng = np.random.default_rng(seed)
    C = rng.standard_normal((n_bits + 3, n_bits))
    d = rng.random((n, n_bits)) @ C.T + rng.standard_normal((n, len(C)))
    return C, d, rng.integers(0, 2, (n, n_bits))


def objective(C, d, v, mu, x):
    return (np.square(x @ C.T - d).sum(axis=-1) + mu * np.square(x - v).sum(axis=-1)) / 2


def brute_force(C, d, v, mu):
    codes = np.array(list(itertools.product([0, 1], repeat=C.shape[1])))
    return objective(C, d, v, mu, codes[:, None]).min(axis=0)


@pytest.mark.parametrize("n_bits", [1, 5, 11])
@pytest.mark.parametrize("mu", [0, 2])
def test_enumeration_matches_brute_force(n_bits, mu):
    C, d, v = make(n_bits, n_bits)
    result = solve_binary_lsq(C, d, v, mu, method="exact")
    np.testing.assert_allclose(result.objective, brute_force(C, d, v, mu))
    np.testing.assert_allclose(result.objective, objective(C, d, v, mu, result.x))


def test_each_stage_comes_closer_to_brute_force():
    C, d, v = make(0, 10, n=500)
    best = brute_force(C, d, v, 1)
    stages = [{"method": name} for name in ("round", "greedy", "admm", "groups")]
    found = [solve_binary_lsq(C, d, v, 1, group_size=5, **s).objective for s in stages]
    found.append(solve_binary_lsq(C, d, v, 1, tabu_steps=100).objective)
    gaps = [np.mean(values / best - 1) for values in found]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[2] < gaps[0] / 2
    assert np.isclose(found[-1], best).mean() > 0.95


@pytest.mark.parametrize("options", [{}, {"method": "groups"}, {"tabu_steps": 30}])
@pytest.mark.parametrize("seed", range(4))
def test_never_worse_than_v_or_previous_and_no_flip_helps(options, seed):
    C, d, v = make(seed, 19 + seed)
    C[:, 0], C[:, 1] = 0, C[:, 2]
    mu = seed * 0.7
    previous = solve_binary_lsq(C, d, v, mu, tabu_steps=200).x
    result = solve_binary_lsq(C, d, v, mu, previous=previous, **options)
    flips = result.x ^ np.eye(C.shape[1], dtype=int)[:, None]
    for rival in (v, previous, flips):
        assert (result.objective <= objective(C, d, v, mu, rival) + 1e-4).all()


def test_single_problem_and_warm_start():
    C, d, v = make(0, 8)
    result = solve_binary_lsq(C, d[0], v[0], 1)
    assert result.x.shape == (8,)
    assert solve_binary_lsq(C, d[0], v[0], 1, warm_start=result).relaxed.n_iter == 1


def test_bad_arguments():
    C, d, v = make(0, 21)
    with pytest.raises(ValueError, match="limited to 20 bits"):
        solve_binary_lsq(C, d, v, 1, method="exact")
    with pytest.raises(ValueError, match="d shape"):
        solve_binary_lsq(C, d[:, 1:], v, 1)
    with pytest.raises(ValueError, match="previous must hold 0 and 1"):
        solve_binary_lsq(C, d, v, 1, previous=v + 1)
