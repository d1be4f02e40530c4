"""What `first_call` times. Each function reads a problem, and returns a `Case` not yet called."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd
from benchmarks import dense_qp
from benchmarks.control import STARTS
from benchmarks.harness.options import TOL, make_solver
from benchmarks.judge import SOLVED_ERROR, is_solved, nlp_error
from benchmarks.problems import control, netlib, power_flow
from benchmarks.problems.chain import chain
from benchmarks.problems.problem import Problem
from benchmarks.problems.quadratic_programs import dense_batch
from benchmarks.problems.sweeps import SWEEPS

# PGLib publishes five digits.
PUBLISHED_ERROR = 1e-4


class Case(NamedTuple):
    call: Callable
    is_right: Callable  # of the call's result
    problem: Problem | None = None


def _nlp(problem, options, is_right=None):
    def call():
        return jd.solve(problem.nlp(), make_solver(options.solver), tol=TOL)

    def judge(solution):
        if is_right:
            return solution.success and is_right(np.asarray(solution.x))
        return is_solved(solution.success, nlp_error(problem, solution.x, solution.multipliers))

    return Case(call, judge, problem)


def one_of_sweep(name, options):
    return _nlp(SWEEPS[name].problem(SWEEPS[name].params(1)[0]), options)


def parking(steps, options):
    return _nlp(control.parking(np.array(STARTS["parking"]), steps), options)


def scalar_chain(links, options):
    return _nlp(chain(links), options)


def pglib(name, options):
    grid = power_flow.load(options.data, name)

    def is_right(x):
        return abs(grid.objective(x, grid.loads) / grid.optimum - 1) <= PUBLISHED_ERROR

    return _nlp(grid.problem(), options, is_right)


def macmpec(name, options, form="grouped"):
    from benchmarks.problems import mpcc

    program = mpcc.load(options.data, name)
    return _nlp(program.problem(form), options, lambda x: program.violation(x) <= SOLVED_ERROR)


def scalar_macmpec(name, options):
    return macmpec(name, options, "scalar")


def netlib_lp(name, options):
    program = netlib.load(options.data, name)

    def is_right(solution):
        error = program.c @ np.asarray(solution.x) + program.offset - program.optimum
        return solution.success and abs(error) <= SOLVED_ERROR * max(1, abs(program.optimum))

    return Case(lambda: jd.solve(program.lp(), tol=TOL), is_right)


def qp(unknowns, _options):
    batch = dense_batch(1, unknowns)
    data = {key: array[0] for key, array in batch.items()}

    def is_right(solution):
        answer = solution.x, solution.multipliers.eq, solution.multipliers.ineq
        return solution.success and dense_qp.solved(batch, *(a[None] for a in answer)).all()

    return Case(lambda: jd.solve(jd.QP(**data), tol=TOL), is_right)


def yardstick(problem):
    """One Hessian-vector product of `f + |eq|^2 + |ineq|^2`, under `jit`."""

    def penalty(x, args):
        rows = (function(x, *args) for function in (problem.eq, problem.ineq) if function)
        return problem.objective(x, *args) + sum(jnp.sum(row**2) for row in rows)

    @jax.jit
    def product(x, direction, args):
        return jax.jvp(lambda x: jax.grad(penalty)(x, args), (x,), (direction,))[1]

    return Case(lambda: product(problem.x0, np.ones_like(problem.x0), problem.args), lambda _: True)
