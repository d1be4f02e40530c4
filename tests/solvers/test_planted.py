"""Degenerate problems with a known solution, solved to full precision from poor starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_degen as jd
from benchmarks.judge import nlp_error
from benchmarks.problems.planted import FAMILIES, planted
from benchmarks.problems.problem import Problem
from tests.support import close, each_nlp_solver


@each_nlp_solver
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_reaches_full_precision_in_few_steps(family, solver):
    problems = [planted(family, 6, seed) for seed in range(12)]
    solutions = [jd.solve(problem.nlp(), solver, tol=1e-12) for problem in problems]
    assert all(solution.success for solution in solutions)
    close([s.x for s in solutions], [p.solution for p in problems], 1e-10)
    assert np.median([solution.iterations for solution in solutions]) <= 11


@each_nlp_solver
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_solves_in_float32(family, solver):
    with jax.enable_x64(False):
        problems = [planted(family, 8, seed) for seed in range(12)]
        solutions = [jd.solve(problem.nlp(), solver) for problem in problems]
    assert all(solution.success for solution in solutions)
    close([s.x for s in solutions], [p.solution for p in problems], 1e-3)


@each_nlp_solver
def test_targets_just_out_of_an_arms_reach_are_infeasible(solver):
    links = np.array([1.0, 0.4, 0.3])

    def reach(target):
        def miss(angles):
            turned = jnp.cumsum(angles)
            return jnp.array([links @ jnp.cos(turned), links @ jnp.sin(turned)]) - target

        start = jnp.array([jnp.arctan2(target[1], target[0]), 0.5, 0.5])
        return jd.NLP(lambda angles: angles[1:] @ angles[1:], start, eq=miss)

    radii = links.sum() + np.linspace(1e-3, 3e-2, 300)
    batch = jd.sweep(reach, radii[:, None] * [0.6, 0.8], solver, max_iter=250)
    assert np.all(batch.status == jd.Status.INFEASIBLE)


def _objective(x, data):
    return x @ data["P"] @ x / 2 + data["q"] @ x


def _eq(x, data):
    return data["A"] @ x - data["b"]


def _ineq(x, data):
    return data["G"] @ x + data["c"] * (x @ x) - data["h"]


def _draw(rng):
    """Small integers, which make rows dependent, zero or weakly active far more than reals do."""
    shapes = {"P": (3, 3), "q": 3, "A": (2, 3), "b": 2, "G": (4, 3), "c": 4, "h": 4}
    data = {name: rng.integers(-2, 3, shape).astype(float) for name, shape in shapes.items()}
    data["P"] = data["P"] + data["P"].T
    return data


_error = jax.jit(nlp_error)


@each_nlp_solver
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_success_on_an_arbitrary_problem_is_never_false(solver, seed):
    rng = np.random.default_rng(seed)
    lb, ub = rng.choice([-np.inf, -2, 0], 3), rng.choice([np.inf, 2, 0], 3)
    problem = Problem(_objective, 3 * rng.normal(size=3), _eq, _ineq, lb, ub, (_draw(rng),))
    solution = jd.solve(problem.nlp(), solver)
    assert ((lb <= solution.x) & (solution.x <= ub)).all()
    assert not solution.success or _error(problem, solution.x, solution.multipliers) <= 1e-6


@each_nlp_solver
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_a_planted_convex_problem_is_solved_however_degenerate(solver, seed):
    rng = np.random.default_rng(seed)
    data, x = _draw(rng), rng.integers(-1, 2, 3).astype(float)
    data["P"] = data["P"] @ data["P"] + np.eye(3)
    data["c"] = np.abs(data["c"]) * rng.integers(2, size=4)
    slack = rng.integers(2, size=4)
    y = np.where(slack == 0, rng.integers(3, size=4), 0)
    data["b"] = data["A"] @ x
    data["h"] = data["G"] @ x + data["c"] * (x @ x) + slack
    data["q"] = -data["P"] @ x - data["A"].T @ rng.integers(-1, 2, 2)
    data["q"] -= data["G"].T @ y + 2 * (data["c"] @ y) * x
    lb, ub = x - rng.choice([np.inf, 1, 0], 3), x + rng.choice([np.inf, 1, 0], 3)
    problem = Problem(_objective, 3 * rng.normal(size=3), _eq, _ineq, lb, ub, (data,))
    solution = jd.solve(problem.nlp(), solver, tol=1e-11)
    assert solution.success
    # Where curved rows leave only one feasible point, x is as exact as the root of the error.
    close(solution.x, x, 1e-4 if data["c"].any() else 1e-9)
