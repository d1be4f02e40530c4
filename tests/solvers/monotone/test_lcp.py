"""Linear complementarity problems."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_degen as jd
from benchmarks.problems.complementarity import FAMILIES, natural_residual, planted_lcp

N = 12
UNSYMMETRIC = [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]], [2, 2, -2, -6]


def solve(M, q, lb=0.0, ub=np.inf, **options):
    """With bounds of one form, so that calls share compiled code."""
    lb, ub = (jnp.broadcast_to(jnp.asarray(bound, q.dtype), q.shape) for bound in (lb, ub))
    return jd.solve(jd.LCP(M, q, lb, ub), **options)


def residual(data, x):
    return natural_residual(x, data["M"] @ x + data["q"], data["lb"], data["ub"])


def test_a_matrix_that_is_not_symmetric():
    solution = jd.solve(jd.LCP(*UNSYMMETRIC), history=True, max_iter=20)
    assert solution.success
    assert_allclose(solution.x, [2.8, 0, 0.8, 1.2], atol=1e-7)
    assert_allclose(solution.multipliers.lower, [0, 0.4, 0, 0], atol=1e-7)
    kinds = solution.history.kind[1 : solution.iterations + 1].tolist()
    assert set(kinds) <= {jd.StepKind.FAST, jd.StepKind.SAFE} and kinds[-1] == jd.StepKind.FAST


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(FAMILIES), st.integers(0, 2**31))
def test_small_planted_problems(family, seed):
    data, _ = planted_lcp(family, N, seed)
    solution = solve(**data, tol=1e-12)
    assert solution.success
    assert residual(data, solution.x) < 1e-9


@pytest.mark.parametrize("family", FAMILIES)
def test_large_planted_problems(family):
    data, _ = planted_lcp(family, 200, 0)
    solution = solve(**data, tol=1e-12)
    assert solution.success
    assert residual(data, solution.x) < 1e-9


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_change_the_answer(factor):
    data, x = planted_lcp("definite", N, 0)
    assert_allclose(solve(factor * data["M"], factor * data["q"]).x, x, atol=1e-6)
    assert_allclose(solve(data["M"] / factor, data["q"]).x / factor, x, atol=1e-6)


def test_a_box_rests_on_more_contact_points_than_it_needs():
    # Twelve points under a rigid body that can heave, roll and pitch: M has rank 3.
    points = np.array(list(itertools.product([-1.5, -0.5, 0.5, 1.5], [-1.0, 0.0, 1.0])))
    normals = np.column_stack([np.ones(N), points])
    mobility = np.diag([1 / 2.0, 1 / 1.5, 1 / 0.7])

    def after_impact(velocity):
        solution = solve(normals @ mobility @ normals.T, normals @ velocity, tol=1e-12)
        assert solution.success
        return np.asarray(solution.x), velocity + mobility @ normals.T @ solution.x

    impulses, velocity = after_impact(np.array([-1.0, 0.1, -0.2]))
    assert_allclose(velocity, 0, atol=1e-9)
    assert_allclose(impulses.sum(), 2.0)

    # Pitching hard, it pivots on the edge at -1.5: the nearest motion in kinetic energy.
    before, edge = np.array([-1.0, 3.0, 0.0]), np.array([1.0, -1.5, 0.0])
    impulses, velocity = after_impact(before)
    pivoting = before - mobility @ edge * (edge @ before) / (edge @ mobility @ edge)
    assert_allclose(velocity, pivoting, atol=1e-9)
    assert_allclose(impulses[points[:, 0] > -1.5], 0, atol=1e-9)


def test_a_matrix_game_is_a_skew_mixed_problem():
    payoff = np.random.default_rng(0).normal(size=(5, 5))
    # The unknowns are both strategies, then the multipliers of their sums.
    upper = np.zeros((N, N))
    upper[:5, 5:10], upper[:5, 10], upper[5:10, 11] = payoff, -1, -1
    q, lb = np.r_[np.zeros(10), -1, -1], np.r_[np.zeros(10), -np.inf, -np.inf]
    x = solve(upper - upper.T, q, lb, tol=1e-12).x
    bounds = [(0, None)] * 5 + [(None, None)]
    rows = np.c_[payoff.T, -np.ones(5)]
    value = linprog(np.eye(6)[5], rows, np.zeros(5), [[1] * 5 + [0]], [1], bounds).fun
    assert_allclose([np.max(x[:5] @ payoff), np.min(payoff @ x[5:10]), x[10]], value, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_a_problem_without_a_solution_has_a_certificate(seed):
    rng = np.random.default_rng(seed)
    ray = np.where(np.arange(N) < 6, rng.uniform(0.1, 1, N), 0.0)
    across = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
    turn = np.outer(rng.random(N) * (ray == 0), ray)
    M = across @ planted_lcp("definite", N, seed)[0]["M"] @ across + turn - turn.T
    q = across @ rng.normal(size=N) - 0.1 * ray
    solution = solve(M, q)
    assert solution.status == jd.Status.INFEASIBLE
    d = np.asarray(solution.certificate.direction)
    assert d.min() >= 0 and q @ d < -1e-3 and (M.T @ d).max() < 1e-8
    assert_allclose(solution.certificate.multipliers.lower, -M.T @ d, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_that_is_not_monotone_gives_no_wrong_answer(seed):
    rng = np.random.default_rng(seed)
    data = {"M": rng.normal(size=(N, N)) + seed / 5 * np.eye(N), "q": rng.normal(size=N)}
    data |= {"lb": 0.0, "ub": np.inf}
    solution = solve(**data)
    assert not solution.success or residual(data, solution.x) < 1e-6
    if solution.status == jd.Status.INFEASIBLE:
        assert linprog(np.zeros(N), -data["M"], data["q"]).status == 2


def test_derivatives_in_all_data_match_finite_differences():
    data, _ = planted_lcp("boxed", N, 0)
    data["M"] = data["M"] + np.eye(N)
    rng = np.random.default_rng(1)
    weights = rng.normal(size=N)

    def loss(data):
        return weights @ solve(**data, tol=1e-13).x

    gradient = jax.jit(jax.grad(loss))(data)
    for key, value in data.items():
        move = rng.normal(size=value.shape)
        ahead, behind = (loss(data | {key: value + e * move}) for e in (1e-6, -1e-6))
        assert_allclose(np.sum(gradient[key] * move), (ahead - behind) / 2e-6, atol=1e-6)


def test_vmap_in_float32_traces_once_and_matches_the_planted_solutions():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve_all(batch):
        return jax.vmap(lambda data: solve(**data))(batch)

    for family in FAMILIES:
        problems = [planted_lcp(family, N, seed)[0] for seed in range(6)]
        solutions = solve_all(
            jax.tree.map(lambda *a: jnp.asarray(np.stack(a), "float32"), *problems)
        )
        chex.assert_type(solutions.x, jnp.float32)
        assert solutions.success.all()
        assert max(map(residual, problems, np.asarray(solutions.x))) < 2e-3


def test_errors_name_the_argument():
    with pytest.raises(ValueError, match="M has shape"):
        jd.solve(jd.LCP(np.ones((2, 3)), [1, 1]))
    with pytest.raises(TypeError, match="LCPPathFollowing"):
        jd.solve(jd.LCP(*UNSYMMETRIC), jd.InteriorPoint())
    with pytest.raises(ValueError, match="solution_bound"):
        jd.LCPPathFollowing(solution_bound=-1.0)
