"""Warm starts pay, and survive being wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_degen as jd
from benchmarks.problems.sweeps import SWEEPS, hs71
from tests.support import HS71_PARAMS, HS71_X, close, each_nlp_solver


@each_nlp_solver
@pytest.mark.parametrize("name", ["hs71", "balls"])
def test_a_small_change_takes_few_steps_and_no_change_takes_none(name, solver):
    family, steps = SWEEPS[name], []
    for p in family.params(9):
        first = jd.solve(family.make_problem(p), solver)
        again = jd.solve(family.make_problem(p), solver, warm_start=first)
        moved = jd.solve(family.make_problem(1.01 * p), solver, warm_start=first)
        assert again.success & moved.success
        assert again.iterations == 0
        steps.append(moved.iterations)
    assert np.median(steps) <= 3


@each_nlp_solver
@pytest.mark.parametrize("spoil", [lambda a: a * np.nan, lambda a: -100 * a, lambda a: 0 * a])
def test_a_useless_warm_start_still_solves(solver, spoil):
    problem = hs71(HS71_PARAMS).nlp()
    first = jd.solve(problem, solver)
    start = first.x, jax.tree.map(spoil, first.multipliers)
    solution = jd.solve(problem, solver, warm_start=start)
    assert solution.success
    close(solution.x, HS71_X, 1e-6)


def _tracking(target):
    return jd.NLP(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2), ineq=lambda x: x @ x - 1)


@each_nlp_solver
def test_a_solution_is_the_carry_of_a_scan_across_a_change_of_the_active_set(solver):
    targets = np.outer(np.linspace(0.51, 1.5, 30), [0.6, 0.8])

    def follow(last, target):
        solution = jd.solve(_tracking(target), solver, warm_start=last)
        return solution, solution

    _, path = lax.scan(follow, jd.solve(_tracking(targets[0]), solver), targets)
    close(path.x, targets / np.maximum(1, np.linalg.norm(targets, axis=1, keepdims=True)))
    assert path.iterations.max() <= 4


def test_a_sweep_takes_one_warm_start_for_each_problem():
    targets = np.array([[3.0, 4.0], [0.0, 0.5]])
    zeros = np.zeros((2, 2))
    exact = (
        np.array([[0.6, 0.8], [0, 0.5]]),
        jd.Multipliers(zeros[:, :0], np.array([4.0, 0]), zeros, zeros),
    )
    assert jd.sweep(_tracking, targets, warm_start=exact).iterations.tolist() == [0, 0]
    with pytest.raises(ValueError, match="warm_start must have a leading axis of length 1"):
        jd.sweep(_tracking, targets[:1], warm_start=exact)


def test_a_warm_start_where_the_objective_is_undefined_gives_way_to_x0():
    problem = jd.NLP(lambda x: x**2 - jnp.log(x - 2), 10.0)
    solution = jd.solve(problem, warm_start=(0.7, jd.Multipliers()))
    assert solution.success
    close(solution.x, 1 + np.sqrt(1.5))


def test_multipliers_that_hold_a_list_of_scalars_serve_as_a_warm_start():
    rows = {"each": lambda x: x, "more": [lambda x: x[0] + x[1], lambda x: x[0] - 3]}
    problem = jd.NLP(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), ineq=rows)
    again = jd.solve(problem, warm_start=jd.solve(problem))
    assert again.success and again.iterations == 0
