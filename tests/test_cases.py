"""Small problems of the kinds that other solvers refuse, answer with NaN, or get silently wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from tests.support import close, each_nlp_solver, lane, squared_distance


@each_nlp_solver
def test_more_equalities_than_unknowns_from_a_point_of_lower_rank(solver):
    def objective(v):
        return (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2

    def eq(v):
        return jnp.array([v[0] + v[1] - 10, v[0] * v[1] - 20, v[0] * v[1] - 20])

    solution = jd.solve(jd.NLP(objective, np.zeros(2), eq=eq), solver)
    assert solution.success
    close(np.sort(solution.x), [5 - np.sqrt(5), 5 + np.sqrt(5)])


@each_nlp_solver
def test_multiples_of_one_equality_keep_modest_multipliers_and_an_exact_jacobian(solver):
    def solved(target):
        def eq(v, _):
            return jnp.array([1.0, 3.0, 4.0]) * (v.sum() - 2)

        solution = jd.solve(jd.NLP(squared_distance, np.zeros(2), args=target, eq=eq), solver)
        return solution.x, solution

    jacobian, solution = jax.jacrev(solved, has_aux=True)(jnp.array([1.0, 2.0]))
    assert solution.success
    close(solution.x, [0.5, 1.5])
    assert np.abs(solution.multipliers.eq).max() < 1
    close(jacobian, np.array([[1, -1], [-1, 1]]) / 2, 1e-11)


@each_nlp_solver
def test_rows_of_zeros_are_harmless(solver):
    problem = jd.NLP(lambda x: x**2 / 2 + x, 0.0, eq=lambda x: 0 * x, ineq=lambda x: 0 * x)
    solution = jd.solve(problem, solver)
    assert solution.success
    close(solution.x, -1)


@each_nlp_solver
def test_a_fixed_unknown_gets_its_multiplier(solver):
    def objective(v):
        return 0.4 * v[0] ** 2 + 0.6 * v[0] * v[1] + 0.85 * v[1] ** 2 - 5 * v[1]

    solution = jd.solve(jd.NLP(objective, np.ones(2), lb=[0, -np.inf], ub=[0, np.inf]), solver)
    assert solution.success
    assert solution.x[0] == 0
    close(solution.x[1], 50 / 17)
    close(solution.multipliers.lower - solution.multipliers.upper, [30 / 17, 0])


@each_nlp_solver
def test_an_infinite_row_changes_neither_the_solution_nor_its_gradient(solver):
    rows = np.array([[-1.0, 2], [-2, -1], [0, 1]])

    def objective(v, h):
        return 4 * v[0] ** 2 + 2 * v[0] * v[1] + 5 * v[1] ** 2 + 1.5 * v[0] - 2 * v[1]

    def solved(h):
        problem = jd.NLP(
            objective, np.zeros(2), args=h, ineq=lambda v, h: rows @ v - h, lb=0, ub=[20, np.inf]
        )
        solution = jd.solve(problem, solver)
        return jnp.append(solution.x, solution.value), solution

    jacobian, solution = jax.jacrev(solved, has_aux=True)(jnp.array([6, -2, np.inf]))
    assert solution.success
    close(solution.x, [0.7625, 0.475])
    close(solution.value, 4.371875)
    # Only the second row is active, with the multiplier 4.275.
    close(jacobian, [[0, -0.45, 0], [0, -0.1, 0], [0, -4.275, 0]])


@each_nlp_solver
def test_constraints_that_conflict_with_a_bound_are_infeasible(solver):
    problem = jd.NLP(lambda v: v @ v, [1.0, 2.0], eq=lambda v: v.sum() - 1, lb=[2, 0])
    solution = jd.solve(problem, solver)
    assert solution.status == jd.Status.INFEASIBLE
    close(solution.x, [2, 0], 1e-4)


@each_nlp_solver
def test_a_minimizer_without_multipliers_is_approached_with_a_true_status(solver):
    def cusp(v):
        return v[1] - (1 - v[0]) ** 3

    problem = jd.NLP(lambda v: (v[0] - 2) ** 2 + v[1] ** 2, [-2.0, -2.0], ineq=cusp, lb=0)
    solution = jd.solve(problem, solver)
    close(solution.x, [1, 0], 1e-2)
    if solution.success:
        x, m = solution.x, solution.multipliers
        stationarity = 2 * (x - np.array([2, 0])) + m.ineq * jax.grad(cusp)(x) - m.lower
        close(stationarity, 0, 2e-6)
        assert cusp(x) <= 1e-6
    else:
        assert solution.status in (jd.Status.STALLED, jd.Status.MAX_ITER)


def test_an_equality_with_a_zero_multiplier_is_still_active():
    def solved(p):
        problem = jd.NLP(lambda v: (v[0] - p) ** 2, np.ones(2), eq=lambda v: v[1] - v[0])
        return jd.solve(problem).x

    close(jax.jacfwd(solved)(0.0), [1, 1], 1e-11)


@each_nlp_solver
def test_a_weakly_active_row_is_solved_to_full_precision_with_a_one_sided_slope(solver):
    def solved(b):
        problem = jd.NLP(
            lambda v: v @ v / 2,
            np.zeros(2),
            eq=lambda v: v.sum() - b,
            ineq=lambda v: v[0] - 2 * v[1] + 0.5,
        )
        solution = jd.solve(problem, solver, tol=1e-12)
        return solution.x, solution

    slope, solution = jax.jacfwd(solved, has_aux=True)(1.0)
    assert solution.success
    close(solution.x, [0.5, 0.5], 1e-11)
    assert np.allclose(slope, [1 / 2, 1 / 2]) or np.allclose(slope, [2 / 3, 1 / 3])


@each_nlp_solver
def test_a_vertex_of_the_simplex_does_not_move_with_the_objective(solver):
    def solved(r):
        problem = jd.NLP(lambda w: -r @ w, np.ones(3) / 3, eq=lambda w: w.sum() - 1, lb=0)
        return (jd.solve(problem, solver).x,) * 2

    jacobian, w = jax.jacrev(solved, has_aux=True)(jnp.array([0.1, 0.2, -0.1]))
    close(w, [0, 1, 0])
    close(jacobian, np.zeros((3, 3)), 1e-11)


def test_a_warm_start_at_the_solution_takes_no_step_and_has_the_exact_jacobian():
    p = np.array([1.0, 2.0, 6.0])
    start = p - 3, jd.Multipliers(6.0, np.zeros(0), np.zeros(3), np.zeros(3))

    def solved(p):
        problem = jd.NLP(squared_distance, np.zeros(3), args=p, eq=lambda x, _: x.sum())
        solution = jd.solve(problem, warm_start=start)
        return solution.x, solution

    jacobian, solution = jax.jacrev(solved, has_aux=True)(p)
    assert solution.success
    assert solution.iterations == 0
    close(jacobian, np.eye(3) - 1 / 3, 1e-11)


@each_nlp_solver
def test_an_objective_that_is_nan_on_its_bounds_is_solved_from_a_vertex(solver):
    problem = jd.NLP(lambda x: x @ jnp.log(x), np.eye(5)[0], eq=lambda x: x.sum() - 1, lb=0)
    solution = jd.solve(problem, solver)
    assert solution.success
    close(solution.x, np.full(5, 0.2))


@each_nlp_solver
def test_bad_lanes_get_true_statuses_and_harm_no_other(solver):
    def loss(weight, params):
        def make_problem(p):
            return jd.NLP(
                lambda x: squared_distance(x, weight * p["target"]),
                np.zeros(2),
                eq=lambda x: x.sum() - 1,
                lb=p["lb"],
                ub=5.0,
            )

        solution = jd.sweep(make_problem, params, solver)
        return solution.x[:, 0].sum(), solution

    params = {
        "target": np.array([[1.0, 0.5], [np.nan, 0], [1, 2], [1, 2], [0, 0.25]]),
        "lb": np.array([0.0, 0, 2, 6, 0]),
    }
    (by_weight, by_params), solution = jax.grad(loss, (0, 1), has_aux=True)(1.0, params)
    status = jd.Status
    expected = [status.SOLVED, status.NONFINITE, status.INFEASIBLE, status.INVALID, status.SOLVED]
    assert solution.status.tolist() == expected
    # The first unknown is (1 + weight * (target[0] - target[1])) / 2.
    close(lane(solution.x, [0, 4]), [[0.75, 0.25], [0.375, 0.625]])
    close(by_weight, 0.25 - 0.125)
    close(by_params["target"], [[0.5, -0.5], [0, 0], [0, 0], [0, 0], [0.5, -0.5]])
    close(by_params["lb"], np.zeros(5))


@pytest.mark.parametrize("start", [0.0, 1e-3])
def test_the_centre_of_a_sphere_is_not_taken_for_infeasibility(start):
    scales = np.array([3.0, 1.0, 2.0])
    problem = jd.NLP(lambda x: scales @ x**2, np.full(3, start), eq=lambda x: x @ x - 1)
    solution = jd.solve(problem)
    assert solution.success
    close(np.abs(solution.x), [0, 1, 0], 1e-6)


def test_a_start_where_a_norm_has_no_gradient_is_left():
    problem = jd.NLP(lambda x: -x[0], np.zeros(2), ineq=lambda x: jnp.linalg.norm(x) - 1)
    solution = jd.solve(problem)
    assert solution.success
    close(solution.x, [1, 0])


@each_nlp_solver
def test_a_step_into_nan_is_shortened(solver):
    solution = jd.solve(jd.NLP(lambda x: x - jnp.log(x), 9.0), solver)
    assert solution.success
    close(solution.x, 1)


@each_nlp_solver
def test_an_objective_that_falls_along_the_constraints_is_unbounded(solver):
    problem = jd.NLP(lambda v: -v[0] - v[1], np.ones(2), eq=lambda v: v[0] - 2 * v[1], lb=0)
    solution = jd.solve(problem, solver)
    assert solution.status == jd.Status.UNBOUNDED
    assert solution.value < -1e12
    close(solution.x[0] / solution.x[1], 2, 1e-5)


@each_nlp_solver
def test_an_infeasible_problem_with_a_ray_is_not_unbounded(solver):
    def strip(v):
        return jnp.array([v[0] - v[1] + 1, v[1] - v[0] + 1])

    solution = jd.solve(jd.NLP(lambda v: -v.sum(), np.zeros(2), ineq=strip), solver)
    assert solution.status == jd.Status.INFEASIBLE


@each_nlp_solver
def test_disjoint_discs_are_infeasible(solver):
    def discs(v):
        return jnp.array([v @ v - 1, (v[0] - 3) ** 2 + v[1] ** 2 - 1])

    solution = jd.solve(jd.NLP(lambda v: v[1], np.ones(2), ineq=discs), solver)
    assert solution.status == jd.Status.INFEASIBLE
    # Where in the gap the violation is least depends on the weights of the rows.
    assert 1 < solution.x[0] < 2
    close(solution.x[1], 0, 1e-2)


@each_nlp_solver
def test_a_very_low_objective_on_a_box_is_not_unbounded(solver):
    solution = jd.solve(jd.NLP(lambda x: -jnp.exp(x), 0.0, lb=0, ub=40), solver)
    assert solution.success
    close(solution.x, 40)


def test_a_concave_qp_does_not_end_at_the_maximum_in_the_middle_of_its_box():
    solution = jd.solve(jd.QP(-np.eye(2), np.zeros(2), lb=-1, ub=1), jd.InteriorPoint())
    assert solution.success
    close(np.abs(solution.x), 1)
