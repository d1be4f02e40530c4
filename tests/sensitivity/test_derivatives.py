"""Derivatives of solutions, against mathematics and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxopt_degen as jd
from benchmarks.derivative_accuracy import parallel_jacobians, planted_errors
from benchmarks.problems.parallel import draw_parallel, parallel_error
from benchmarks.problems.planted import planted
from benchmarks.problems.sweeps import BALLS_NORMALS, SWEEPS, balls, hs71
from tests.support import HS71_PARAMS, close, each_nlp_solver, squared_distance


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


@pytest.mark.parametrize(
    ("family", "solver", "sparsity"),
    [
        ("tangent", jd.StabilizedSQP(), "dense"),
        ("opposed", jd.InteriorPoint(), "sparse"),
        ("complementary", jd.InteriorPoint(), "dense"),
    ],
)
def test_a_moved_degenerate_problem_has_its_planted_derivatives(family, solver, sparsity):
    errors = jax.jit(lambda problem: planted_errors(problem, solver, sparsity, 1e-12))
    for seed in range(10):
        close(errors(planted(family, 8, seed)), np.zeros(3), 1e-7)


@pytest.mark.parametrize("sparsity", ["dense", "sparse"])
def test_multipliers_that_drift_far_cost_the_derivative_no_digits(sparsity):
    errors = jax.jit(lambda problem: planted_errors(problem, None, sparsity, 1e-12))
    for seed in range(20):  # Some end with multipliers of 1e10.
        close(errors(planted("complementary", 10, seed)), np.zeros(3), 1e-7)


@pytest.mark.parametrize("sparsity", ["dense", "sparse"])
def test_rows_at_an_angle_of_a_millionth_are_told_apart_beside_copies(sparsity):
    jacobians = jax.jit(lambda *data: parallel_jacobians(*data, sparsity, None))
    for angle, seed in itertools.product([1e-3, 1e-4, 1e-5, 1e-6], range(5)):
        data = draw_parallel(angle, seed)
        assert all(parallel_error(found, *data) < 1e-7 for found in jacobians(*data))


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


def _between_circles(limits, tol):
    """The two circles. Their leftmost points are at `limits`, and the larger of those binds."""

    def circles(z):
        radii = jnp.array([2.0, 4.0], z.dtype)
        return (z[0] - radii) ** 2 + z[1] ** 2 - (radii - limits) ** 2

    return jd.solve(jd.NLP(lambda z: z[0], jnp.ones_like(limits), ineq=circles), tol=tol)


@pytest.mark.parametrize(
    ("dtype", "tols", "atol"), [(np.float64, [1e-6, 1e-8, 1e-13], 1e-5), (np.float32, [1e-5], 2e-3)]
)
def test_rows_that_come_apart_give_their_least_squares_slope_in_both_modes(dtype, tols, atol):
    @jax.jit
    def slopes(limits, tol):
        def outputs(limits):
            solution = _between_circles(limits, tol)
            return jnp.append(solution.x, solution.value)

        return jax.jacfwd(outputs)(limits), jax.jacrev(outputs)(limits)

    for tol in tols:
        for jacobian in slopes(np.zeros(2, dtype), tol):
            close(jacobian[:2], [[0.5, 0.5], [0, 0]], atol)
            # The value is max(limits), and this is one of its subgradients.
            close(jacobian[2].sum(), 1, atol)
            assert np.all(jacobian[2] >= -atol)


def test_a_weakly_active_row_gives_one_side_of_the_kink_and_the_gradient_of_the_value():
    def outputs(b):
        solution = jd.solve(jd.QP(np.eye(2), np.zeros(2), [1, -2], [-0.5], [1, 1], b[None]))
        return jnp.append(solution.x, solution.value)

    slope = jax.jit(jax.jacrev(outputs))(1.0)
    assert any(np.allclose(slope[:2], side) for side in ([1 / 2, 1 / 2], [2 / 3, 1 / 3]))
    close(slope[2], 0.5)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_a_solution_that_is_not_unique_moves_by_the_least_norm(store):
    def solved(p):
        # Any x[0] + x[1] = p[0] is optimal, until p[1] tilts the tie.
        cost, rows = jnp.array([1, 1 + p[1], 2]), store([[1.0, 1, 1], [2, 2, 2]])
        return jd.solve(jd.LP(cost, A=rows, b=p[0] * np.array([1, 2]), lb=0.0)).x

    close(jax.jit(jax.jacrev(solved))(np.array([1.0, 0.0])), [[0.5, 0], [0.5, 0], [0, 0]])


@pytest.mark.parametrize("n", [3, 130], ids=["in-the-kernel", "beyond-it"])
def test_a_batch_of_jacobians_is_right_where_only_some_rows_are_nearly_parallel(n):
    def solved(b, angle):
        rows = jnp.eye(2, n).at[1].set(jnp.eye(n)[0] + angle * jnp.eye(n)[1])
        return jd.solve(jd.QP(np.eye(n), -rows.sum(axis=0), A=rows, b=b)).x[:2]

    angles = np.array([1.0, 1e-6, 0.1])
    jacobians = jax.jit(jax.vmap(jax.jacfwd(solved), (None, 0)))(np.zeros(2), angles)
    for jacobian, angle in zip(jacobians, angles, strict=True):
        close(np.diag([1, angle]) @ jacobian, [[1, 0], [-1, 1]])


def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    def memory(max_iter):
        def loss(params):
            return jd.sweep(lambda p: hs71(p).nlp(), params, max_iter=max_iter).x.sum()

        compiled = jax.jit(jax.grad(loss)).lower(np.tile(HS71_PARAMS, (16, 1))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(10)


def test_reverse_mode_passes_through_functions_that_have_no_forward_mode():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def solved(p):
        return jd.solve(jd.NLP(lambda x: square(x - 3 * p), 0.0, ineq=lambda x: square(x) - p)).x

    close(jax.grad(solved)(4.0), 0.25)


@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-6), ("float32", 1e-3)])
def test_the_jacobian_is_true_where_x_slides_along_balls_that_touch(dtype, atol):
    params = SWEEPS["balls"].params(16)
    with jax.enable_x64(dtype == "float64"):
        jacobian = jax.jacrev(lambda p: jd.solve(balls(p).nlp()).x)
        found = jax.jit(jax.vmap(jacobian))(params)
    totals = np.sum(params @ BALLS_NORMALS.T, axis=1)
    projection = np.eye(12) - BALLS_NORMALS.T @ BALLS_NORMALS
    close(found, projection / (1 + totals[:, None, None]), atol)


@each_nlp_solver
def test_x_slides_along_the_smaller_of_two_circles(solver):
    def solved(tilt):
        def circles(z):
            return (z[0] - np.array([2, 4])) ** 2 + z[1] ** 2 - np.array([4, 16])

        return jd.solve(jd.NLP(lambda z: z[0] + tilt * z[1], np.ones(2), ineq=circles), solver).x

    # On that circle, x = (2, 0) - 2 (1, tilt) / sqrt(1 + tilt^2).
    close(jax.jit(jax.jacfwd(solved))(0.0), [0, -2], 1e-6)
