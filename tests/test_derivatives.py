"""Derivatives of solutions, against mathematics and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks.problems.planted import planted
from benchmarks.problems.sweeps import hs71
from tests.support import HS71_PARAMS, close, squared_distance


def _hs71_outputs(p):
    problem = hs71(p[:2]).nlp()
    problem.lb = p[2]
    solution = jd.solve(problem, tol=1e-13)
    m = solution.multipliers
    return jnp.hstack([solution.x, solution.value, m.eq, m.ineq, m.lower])


def test_both_modes_agree_with_finite_differences_for_args_and_bounds():
    p, h = np.append(HS71_PARAMS, 1.0), 1e-5
    slopes = [(_hs71_outputs(p + d) - _hs71_outputs(p - d)) / (2 * h) for d in h * np.eye(3)]
    for differentiate in (jax.jacfwd, jax.jacrev):
        close(differentiate(_hs71_outputs)(p), np.transpose(slopes), 1e-8)


def _on_dependent_spheres(p):
    """The projection of p[:2] on the circle of radius p[2], which is given three times."""

    def circles(x):
        row = x @ x - p[2] ** 2
        return jnp.array([row, 3 * row, jnp.expm1(row)])

    problem = jd.NLP(lambda x: squared_distance(x, p[:2]), np.ones(2), eq=circles)
    solution = jd.solve(problem, tol=1e-13)
    # The multipliers are not unique, but this sum of them is.
    total = solution.multipliers.eq @ np.array([1.0, 3.0, 1.0])
    return jnp.hstack([solution.x, solution.value, total])


def _closed_form(p):
    length = jnp.linalg.norm(p[:2])
    return jnp.hstack([p[:2] * p[2] / length, (length - p[2]) ** 2, length / p[2] - 1])


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev)],
    ids=["forward-forward", "forward-reverse", "reverse-reverse"],
)
def test_second_derivatives_are_exact_on_dependent_rows(outer, inner):
    p = np.array([1.0, 2.0, 1.5])
    first_twice = lambda p: (inner(_on_dependent_spheres)(p),) * 2  # noqa: E731
    second, first = jax.jit(outer(first_twice, has_aux=True))(p)
    close(first, jax.jacfwd(_closed_form)(p), 1e-9)
    close(second, jax.hessian(_closed_form)(p), 1e-8)


@pytest.mark.parametrize("family", ["tangent", "crowded", "opposed", "complementary"])
def test_a_translated_degenerate_problem_has_the_identity_for_its_jacobian(family):
    @jax.jit
    def jacobian(problem):
        return jax.jacrev(lambda shift: jd.solve(problem.shifted(shift).nlp()).x)(jnp.zeros(6))

    for seed in range(5):
        close(jacobian(planted(family, 6, seed)), np.eye(6), 1e-7)


@jax.jit
def _two_rows(angle, scale):
    """The Jacobian in `b` of a projection on two active rows at this angle, and the true one."""
    rows = jnp.array([[1.0, 0.0, 0.0], [1.0, angle, 0.0]]) * scale[:2, None]

    def solved(b):
        target = jnp.array([2.0, angle, 1.0])
        problem = jd.NLP(
            lambda x: scale[2] * squared_distance(x, target), np.zeros(3), eq=lambda x: rows @ x - b
        )
        return jd.solve(problem, tol=1e-12).x

    return jax.jacrev(solved)(jnp.zeros(2)), jnp.linalg.inv(rows[:, :2])


@pytest.mark.parametrize("angle", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("scale", [(1, 1, 1), (1e6, 1e-6, 1), (1, 1, 1e-6), (1, 1, 1e6)])
def test_neither_units_nor_a_small_angle_damp_the_derivative(angle, scale):
    jacobian, expected = _two_rows(angle, np.array(scale, float))
    size = np.abs(np.asarray(expected)).max(axis=0, keepdims=True)
    close(jacobian[:2] / size, expected / size, 1e-6)


def test_an_equality_typed_as_two_inequalities_moves_x_even_with_zero_multipliers():
    def solved(p):
        def both_ways(v):
            return jnp.array([v[1] - v[0], v[0] - v[1]])

        return jd.solve(jd.NLP(lambda v: (v[0] - p) ** 2, [1.0, 3.0], ineq=both_ways)).x

    close(jax.jacfwd(solved)(0.5), [1, 1], 1e-9)


def test_a_fixed_unknown_follows_its_bounds_and_an_unused_one_stays_put():
    def solved(bounds):
        def objective(v):
            return (v[0] - 3) ** 2 + (v[1] - v[0]) ** 2

        lb, ub = (
            jnp.array([b, sign * np.inf, sign * np.inf])
            for b, sign in zip(bounds, (-1, 1), strict=True)
        )
        return jd.solve(jd.NLP(objective, np.zeros(3), lb=lb, ub=ub)).x

    # The objective presses the unknown against its upper bound.
    close(jax.jacrev(solved)(jnp.ones(2)), [[0, 1], [0, 1], [0, 0]], 1e-9)


def test_float32_derivatives_are_good_on_dependent_rows():
    p = np.array([1.0, 2.0, 1.5], np.float32)
    with jax.enable_x64(False):

        def solved(p):
            def circles(x):
                return jnp.array([1.0, 3.0]) * (x @ x - p[2] ** 2)

            return jd.solve(jd.NLP(lambda x: squared_distance(x, p[:2]), jnp.ones(2), eq=circles)).x

        jacobian = jax.jacrev(solved)(p)
    close(jacobian, jax.jacfwd(_closed_form)(p)[:2], 1e-4)


def test_a_failed_lane_puts_no_nan_in_a_shared_second_derivative():
    def total(weight):
        def make_problem(p):
            return jd.NLP(lambda x: (x - jnp.sqrt(p * weight)) ** 2, 0.0)

        return jd.sweep(make_problem, jnp.array([4.0, -1.0, 9.0])).x.sum()

    # The total is 5 sqrt(weight).
    first, second = jax.jit(jax.value_and_grad(jax.grad(total)))(1.0)
    close([first, second], [2.5, -1.25])


def test_a_large_unknown_does_not_make_the_bound_of_a_small_one_active():
    def solved(target):
        return jd.solve(jd.NLP(squared_distance, np.ones(2, np.float32), args=target, lb=0)).x

    close(jax.jacfwd(solved)(np.array([1e3, 0.01], np.float32)), np.eye(2), 1e-4)


def test_a_stiff_unknown_does_not_make_the_row_of_another_inactive():
    def solved(target):
        def objective(x):
            return 1e10 * (x[0] - target[0]) ** 2 + (x[1] - target[1]) ** 2

        problem = jd.NLP(objective, np.zeros(2), ineq=lambda x: x[1] ** 2 - 1, lb=[-np.inf, -5])
        return jd.solve(problem).x

    close(jax.jacfwd(solved)(np.array([1.0, 2.0])), [[1, 0], [0, 0]])
