"""QPs, LCPs and VIs with no strictly complementary solution reach full precision."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from tests.support import close

N = 12


def _monotone(rng, skew):
    root, other = rng.normal(size=(2, N, N)) / np.sqrt(N)
    return root @ root.T + 0.1 * np.eye(N) + skew * (other - other.T)


def _complementary_pair(rng):
    """A third of the pairs have a positive x, a third a positive partner, and a third neither."""
    kind = rng.permutation(N) % 3
    return (kind == 0) * rng.uniform(0.5, 2, N), (kind == 1) * rng.uniform(0.5, 2, N)


def weak_lcp(rng, move=0.0):
    matrix, (x, y) = _monotone(rng, 1), _complementary_pair(rng)
    return jd.LCP(matrix, (y - matrix @ x) * (1 + move)), x


def _operator(x, matrix, q):
    return matrix @ x + jnp.sinh(x) + q


def weak_vi(rng, move=0.0):
    matrix, (x, y) = _monotone(rng, 1), _complementary_pair(rng)
    q = (y - matrix @ x - np.sinh(x)) * (1 + move)
    return jd.VI(_operator, np.ones(N), args=(matrix, q), lb=0), x


def weak_qp(rng, move=0.0):
    """Every row is given twice, so the multipliers are not unique either."""
    hessian, (slack, y), x = _monotone(rng, 0), _complementary_pair(rng), rng.normal(size=N)
    rows = rng.normal(size=(N, N))
    q, h = (-hessian @ x - rows.T @ y) * (1 + move), rows @ x + slack
    return jd.QP(hessian, q, np.vstack([rows, 2 * rows]), np.concatenate([h, 2 * h])), x


@pytest.mark.parametrize("plant", [weak_qp, weak_lcp, weak_vi])
def test_the_active_set_endgame_reaches_full_precision_in_few_steps(plant):
    steps = []
    for seed in range(40):
        problem, x = plant(np.random.default_rng(seed))
        solution = jd.solve(problem, tol=1e-12)
        assert solution.success
        close(solution.x, x, 1e-10)
        steps.append(solution.iterations)
    # Halving the error with each step would take more than 30.
    assert np.median(steps) <= 15


@pytest.mark.parametrize("plant", [weak_qp, weak_lcp, weak_vi])
def test_a_warm_start_across_the_kink_takes_few_steps(plant):
    steps = []
    for seed in range(20):
        first = jd.solve(plant(np.random.default_rng(seed))[0])
        moved, _ = plant(np.random.default_rng(seed), move=0.01)
        solution = jd.solve(moved, warm_start=first)
        assert solution.success
        close(solution.x, jd.solve(moved, tol=1e-12).x, 1e-6)
        steps.append(solution.iterations)
    assert np.median(steps) <= 3
