"""Variational inequalities, and convex programs through the same solver."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.problems.complementarity import (
    FAMILIES,
    natural_residual,
    planted_lcp,
    planted_operator,
)


def check_planted(family, n, seed):
    data, planted = planted_lcp(family, n, seed)
    start = np.random.default_rng(seed).normal(size=n)
    problem = jd.VI(planted_operator, start, args=(data, planted), lb=data["lb"], ub=data["ub"])
    solution = jd.solve(problem, tol=1e-12)
    assert solution.success
    operator = planted_operator(solution.x, data, planted)
    assert natural_residual(solution.x, operator, data["lb"], data["ub"]) < 1e-9


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(FAMILIES), st.integers(0, 2**31))
def test_small_planted_problems(family, seed):
    check_planted(family, 12, seed)


@pytest.mark.parametrize("family", FAMILIES)
def test_large_planted_problems(family):
    check_planted(family, 200, 0)


def test_traffic_has_unique_link_flows_though_its_path_flows_are_not():
    # Two pairs of parallel links in series make four paths, whose incidence matrix has rank 3.
    incidence = jnp.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    capacity = jnp.array([2.0, 4.0, 1.0, 5.0])

    def path_times(flows):
        return incidence.T @ (1 + 0.15 * (incidence @ flows / capacity) ** 4)

    problem = jd.VI(path_times, jnp.zeros(4), eq=lambda flows: flows.sum() - 12, lb=0.0)
    solution = jd.solve(problem, tol=1e-12)
    assert solution.success
    # Parallel links take equally long when their flows are in proportion to their capacities.
    assert_allclose(incidence @ solution.x, 2 * capacity, atol=1e-9)
    assert_allclose(-solution.multipliers.eq, 2 * (1 + 0.15 * 2**4))


def cournot(cost, start=None):
    """Three firms with constant marginal costs, facing the price 100 / total."""

    def marginal_loss(output, cost):
        total = output.sum()
        return cost - 100 / total + 100 * output / total**2

    problem = jd.VI(marginal_loss, jnp.zeros(3, cost.dtype), args=cost, lb=0.0)
    return jd.solve(problem, warm_start=start)


def cournot_outputs(cost, firms):
    """The equilibrium in closed form, when the first `firms` produce."""
    price = cost[:firms].sum() / (firms - 1)
    return jnp.maximum(100 / price * (1 - cost / price), 0.0)


@pytest.mark.parametrize(("cost", "firms"), [([1.0, 1.2, 1.5], 3), ([1.0, 2.0, 4.0], 2)])
def test_a_cournot_game_and_its_derivative(cost, firms):
    cost = jnp.array(cost)
    jacobian, x = jax.jacrev(lambda cost: (cournot(cost).x,) * 2, has_aux=True)(cost)
    assert_allclose(x, cournot_outputs(cost, firms), atol=1e-6)
    assert_allclose(jacobian, jax.jacfwd(cournot_outputs)(cost, firms), atol=1e-5)


def test_warm_starts_pay():
    cost = jnp.array([1.0, 2.0, 4.0])
    cold = cournot(cost)
    assert cournot(cost, cold).iterations == 0
    warm = cournot(1.001 * cost, cold)
    assert warm.iterations <= cold.iterations / 2
    assert_allclose(warm.x, cournot_outputs(1.001 * cost, 2), atol=1e-6)


def test_a_float32_sweep_gives_each_lane_its_own_status():
    def make_problem(target):
        return jd.VI(lambda x: x**3 + x - target, jnp.ones(2, "float32"), lb=0.0)

    solutions = jd.sweep(make_problem, jnp.array([[2, -1], [np.nan, 0], [10, 30]], "float32"))
    assert solutions.status.tolist() == [jd.Status.SOLVED, jd.Status.NONFINITE, jd.Status.SOLVED]
    chex.assert_type(solutions.x, jnp.float32)
    assert_allclose(solutions.x[::2], [[1, 0], [2, 3]], atol=1e-4)


def test_a_bilinear_game_over_pytrees():
    payoff = jnp.array([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0]])

    def gradients(z):
        return {"min": payoff @ z["max"], "max": -payoff.T @ z["min"]}

    def sums(z):
        return jax.tree.map(lambda strategy: strategy.sum() - 1, z)

    start = {"min": jnp.zeros(3), "max": jnp.array([1.0, 0, 0])}
    solution = jd.solve(jd.VI(gradients, start, eq=sums, lb=0.0), tol=1e-12)
    for strategy in solution.x.values():
        assert_allclose(strategy, np.array([3, 2, 1]) / 6, atol=1e-9)


def in_two_discs(centre, start):
    """A rotating field that points at (0, 3), in two unit discs centred at `+-centre`."""

    def field(x, _):
        return jnp.array([[1.0, 0.5], [-0.5, 1.0]]) @ (x - jnp.array([0.0, 3.0]))

    def discs(x, centre):
        return jnp.array([jnp.sum((x - centre) ** 2) - 1, jnp.sum((x + centre) ** 2) - 1])

    return jd.solve(jd.VI(field, jnp.array(start), args=jnp.array(centre), ineq=discs)), field


@pytest.mark.parametrize("start", [[0.0, 0.0], [300.0, -500.0]])
def test_a_convex_constraint_given_twice(start):
    solution, field = in_two_discs([0.0, 0.0], start)
    assert solution.success
    force = field(solution.x, None)
    assert_allclose(solution.x, -force / np.linalg.norm(force), atol=1e-7)


def test_disjoint_convex_constraints_have_a_certificate():
    centre = np.array([2.0, 1.0])
    solution, _ = in_two_discs(centre, [1.0, 1.0])
    assert solution.status == jd.Status.INFEASIBLE
    # The weighted sum of the two rows is least at this point, and positive there.
    a, b = solution.certificate.multipliers.ineq
    least = (a - b) / (a + b) * centre
    assert min(a, b) >= 0
    assert a * (np.sum((least - centre) ** 2) - 1) + b * (np.sum((least + centre) ** 2) - 1) > 1


EQUATIONS = [
    (jnp.arctan, 0.0),
    (jnp.tanh, 0.0),
    (lambda x: x**3 - 1, 1.0),
    (lambda x: jnp.exp(x) - 2, np.log(2)),
    (lambda x: jnp.clip(x, -1, 1) - 0.5, 0.5),
    (lambda x: x - 1e6, 1e6),
    (lambda x: 1e-6 * (x - 3), 3.0),
]
SINGULAR_AT_ZERO = [
    (lambda x: jnp.log(x) + 10, np.exp(-10)),
    (lambda x: jnp.log(x) - 10, np.exp(10)),
    (lambda x: 1 - 100 / jnp.sqrt(x), 1e4),
    (lambda x: jnp.sqrt(x) + 1, 0.0),
]


def one_of_many(x, index):
    return jax.lax.switch(index, [function for function, _ in EQUATIONS + SINGULAR_AT_ZERO], x)


@pytest.mark.parametrize("lb", [None, -np.inf, -100.0])
@pytest.mark.parametrize("index", range(len(EQUATIONS)))
def test_equations_on_which_plain_newton_fails(index, lb):
    for start in 0.0, 3.0, 30.0, -30.0:
        solution = jd.solve(jd.VI(one_of_many, start, args=index, lb=lb))
        assert solution.success
        assert_allclose(solution.x, EQUATIONS[index][1], rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("index", range(len(SINGULAR_AT_ZERO)))
def test_operators_that_are_singular_on_the_bound(index):
    for start in 0.0, 1.0, 1000.0:
        solution = jd.solve(jd.VI(one_of_many, start, args=len(EQUATIONS) + index, lb=0.0))
        assert solution.success
        assert_allclose(solution.x, SINGULAR_AT_ZERO[index][1], rtol=1e-4, atol=1e-8)


def test_an_equation_without_a_root_is_not_a_success():
    assert not jd.solve(jd.VI(one_of_many, 2.0, args=len(EQUATIONS) + 3, lb=-np.inf)).success


def test_a_convex_program_whose_objective_is_undefined_on_its_bounds():
    def entropy(x):
        return jnp.sum(x * jnp.log(x))

    rows = [lambda x: x.sum() - 1, lambda x: 2 * x.sum() - 2]
    solution = jd.solve(jd.NLP(entropy, [1.0, 0, 0, 0], eq=rows, lb=0.0), jd.VIPathFollowing())
    assert solution.success
    assert_allclose(solution.x, 0.25, atol=1e-7)
    assert_allclose(solution.value, -np.log(4))


@pytest.mark.parametrize(
    ("operator", "start"),
    [
        (jnp.sum, jnp.ones(2)),
        (lambda x: x.T, jnp.ones((2, 3))),
        (lambda x: (x["b"], x["a"]), {"a": 1.0, "b": 2.0}),
    ],
)
def test_an_operator_must_return_the_structure_of_x(operator, start):
    with pytest.raises(ValueError, match="operator returns shape"):
        jd.solve(jd.VI(operator, start))
