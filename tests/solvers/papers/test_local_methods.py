"""The two papers' algorithms, with the global phase off, against the papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks.judge import nlp_error
from benchmarks.problems.planted import planted
from tests.support import circles_start, close, residuals, two_circles

PAPER = jd.InteriorPoint(globalize=False)
STABILIZED = jd.StabilizedSQP(globalize=False)
PLAIN = jd.StabilizedSQP(globalize=False, stabilize=False)


def is_quadratic(errors, constant):
    """Whether each error is O(the last one squared) + O(roundoff), over at least two steps."""
    roundoff = 50 * np.finfo(errors.dtype).eps
    return len(errors) > 2 and (errors[1:] <= constant * errors[:-1] ** 2 + roundoff).all()


def test_a_step_of_algorithm_3_1_solves_the_papers_system():
    # In the paper's form: min f(x), g(x) = 0, x >= 0. The floor binds on x[2] and z[0].
    def f(x):
        return (x[0] - 1) ** 2 + (x[1] - 1) ** 4 + x[1] ** 2 + x[2]

    def g(x):
        return jnp.array([x[0] ** 2 + x[1] - x[2] / 4 - 2])

    x, lam, z = np.array([1.25, 0.42, 1e-5]), np.array([-0.15]), np.array([1e-6, 0.02, 1.0])
    start = x, jd.Multipliers(lam, np.zeros(0), z, np.zeros(3))
    solution = jd.solve(jd.NLP(f, x, eq=g, lb=0), PAPER, warm_start=start, max_iter=1)

    def lagrangian(x):
        return f(x) + lam @ g(x) - z @ x

    gradient, jacobian = jax.grad(lagrangian)(x), jax.jacobian(g)(x)
    mu = np.linalg.norm(np.concatenate([gradient, g(x), np.minimum(x, z)]))  # (3.8)
    floored_x, floored_z = np.maximum(x, 0.03 * mu), np.maximum(z, 0.03 * mu)  # (3.4)
    matrix = np.block([  # (3.7)
        [jax.hessian(lagrangian)(x), jacobian.T, -np.eye(3)],
        [jacobian, np.zeros((1, 4))],
        [np.diag(floored_z), np.zeros((3, 1)), np.diag(floored_x)],
    ])  # fmt: skip
    step = np.linalg.solve(matrix, -np.concatenate([gradient, g(x), x * z - 0.1 * mu**2]))
    close(solution.x, np.maximum(x + step[:3], 0), 1e-10)
    close(solution.multipliers.eq, lam + step[3], 1e-10)
    close(solution.multipliers.lower, np.maximum(z + step[4:], 0), 1e-10)


def test_algorithm_3_1_is_quadratic_on_the_two_circles():
    start = circles_start([0.1, 0.1], [1 / 8, 1 / 16])
    solution = jd.solve(two_circles(start[0]), PAPER, tol=1e-14, warm_start=start, history=True)
    assert solution.success
    close(solution.x, 0, 1e-14)
    assert is_quadratic(residuals(solution)[2:], 50)


@pytest.mark.parametrize("family", ["tangent", "dependent"])
def test_the_default_solver_owes_its_quadratic_rate_to_the_papers_step(family):
    problem = planted(family, 6)
    solution = jd.solve(problem.nlp(), tol=1e-13, history=True)
    errors = residuals(solution)
    kinds = np.asarray(solution.history.kind)[1 : len(errors)]
    assert set(kinds[errors[:-1] < 1e-2].tolist()) == {jd.StepKind.STABILIZED}
    stops = [jd.solve(problem.nlp(), tol=1e-13, max_iter=k) for k in np.flatnonzero(errors < 0.1)]
    assert is_quadratic(np.array([nlp_error(problem, s.x, s.multipliers) for s in stops]), 10)
    # From where the endgame began, the paper's algorithm alone finishes as quickly.
    began = int(np.argmax(kinds == jd.StepKind.STABILIZED))
    entry = jd.solve(problem.nlp(), tol=1e-13, max_iter=began)
    alone = jd.solve(problem.nlp(), PAPER, tol=1e-13, warm_start=entry)
    assert alone.success
    assert alone.iterations <= solution.iterations - began + 1
    close(alone.x, problem.solution, 1e-12)


def test_algorithm_3_1_returns_a_point_within_its_bounds_from_a_cold_start():
    problem = jd.NLP(lambda x: jnp.sum((x - np.array([-1, 0.5, 3])) ** 2), np.ones(3), lb=0, ub=2)
    solution = jd.solve(problem, PAPER, history=True)
    assert solution.success
    assert ((solution.x >= 0) & (solution.x <= 2)).all()
    close(solution.x, [0, 0.5, 2])


@pytest.mark.parametrize(
    ("multipliers", "plain", "stabilized"),
    [((1 / 4, 0), 1 / 2, 1.34), ((1 / 8, 1 / 16), 1 / 3, 1.91)],
)
def test_one_sqp_step_on_the_two_circles_matches_wrights_table(multipliers, plain, stabilized):
    epsilon = 1e-4
    start = circles_start([epsilon, epsilon], multipliers)

    def reached(solver):
        options = {"warm_start": start, "max_iter": 1, "tol": 1e-15, "history": True}
        solution = jd.solve(two_circles(start[0]), solver, **options)
        return np.linalg.norm(solution.x)

    assert reached(PLAIN) / epsilon == pytest.approx(plain, rel=0.01)
    assert reached(STABILIZED) / epsilon**2 == pytest.approx(stabilized, rel=0.01)


def distance_after(steps, problem, start, tol):
    """(72) on the two circles."""
    solution = jd.solve(problem, STABILIZED, warm_start=start, max_iter=steps, tol=tol)
    rows, pull_back = jax.vjp(problem.ineq, solution.x)
    y = solution.multipliers.ineq
    gradient = np.array([1, 0]) + pull_back(y)[0]
    return np.linalg.norm([*gradient, *np.maximum(rows, 0), y @ rows])


def test_stabilized_sqp_reproduces_the_sequence_on_the_two_circles():
    start = circles_start([0.1, 0.1], [1 / 8, 1 / 16])
    *first, last = (distance_after(k, two_circles(start[0]), start, 1e-15) for k in range(5))
    assert [f"{distance:.0e}" for distance in first] == ["1e-01", "2e-02", "4e-04", "3e-08"]
    assert last < 1e-14


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_stabilized_sqp_stays_fast_down_to_roundoff(dtype):
    start = jax.tree.map(lambda a: a.astype(dtype), circles_start([0.1, 0.1], [1 / 8, 1 / 16]))
    problem = two_circles(start[0])
    problem.x0 = start[0]
    eps = float(np.finfo(dtype).eps)
    errors = residuals(jd.solve(problem, STABILIZED, tol=eps, warm_start=start, history=True))
    assert is_quadratic(errors, 10)
    assert distance_after(4, problem, start, eps) <= 50 * eps
