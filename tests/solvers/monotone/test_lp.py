"""Linear programs, against HiGHS."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.judge_lp import compare, highs
from benchmarks.problems.linear_programs import linear_program

SHAPE = (10, 12, 3)


def test_a_sweep_agrees_with_highs_and_every_certificate_checks():
    problems = [linear_program(seed, *SHAPE) for seed in range(350)]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    solutions = jax.device_get(jd.sweep(lambda data: jd.LP(**data), batch))
    results = [
        compare(data, jax.tree.map(lambda leaf, k=k: leaf[k], solutions))
        for k, data in enumerate(problems)
    ]
    assert {status for status, _, _ in results} == {"SOLVED", "INFEASIBLE", "UNBOUNDED"}
    assert [k for k, (_, agrees, checks) in enumerate(results) if not (agrees and checks)] == []


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**31))
def test_a_single_solve_agrees_with_highs(seed):
    data = linear_program(seed, *SHAPE)
    _, agrees, checks = compare(data, jd.solve(jd.LP(**data)))
    assert agrees and checks


def test_running_out_of_iterations_is_not_a_verdict():
    solution = jd.solve(jd.LP(**linear_program(0, *SHAPE)), max_iter=2)
    assert solution.status == jd.Status.MAX_ITER


def test_float32_never_claims_what_highs_denies():
    agreed = []
    for seed in range(70):
        data = linear_program(seed, *SHAPE)
        status, value = highs(data)
        solution = jd.solve(jd.LP(**{key: array.astype(np.float32) for key, array in data.items()}))
        assert solution.status in (jd.Status[status], jd.Status.STALLED)
        agreed.append(solution.status == jd.Status[status])
        if solution.success:
            assert_allclose(solution.value, value, rtol=2e-3, atol=2e-3)
    assert np.mean(agreed) >= 0.9


class TestSimplex(chex.TestCase):
    @chex.variants(with_jit=True)
    def test_the_best_vertex_has_a_zero_jacobian_and_is_the_values_gradient(self):
        def best(reward):
            solution = jd.solve(jd.LP(-reward, A=[1, 1, 1], b=1, lb=0))
            return (solution.x, solution.value), solution.x

        differentiate = self.variant(jax.jacfwd(best, has_aux=True))
        (jacobian, gradient), x = differentiate(jnp.array([0.1, 0.2, -0.1]))
        assert_allclose(x, [0, 1, 0], atol=1e-7)
        assert_allclose(jacobian, 0, atol=1e-6)
        assert_allclose(gradient, -x, atol=1e-7)


def test_the_cost_is_named_in_errors():
    with pytest.raises(ValueError, match="c has shape"):
        jd.solve(jd.LP(np.eye(2)))
