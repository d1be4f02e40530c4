"""IPOPT through cyipopt, with exact derivatives from JAX. For counting iterations, not for time."""

import functools

import cyipopt
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.judge import Multipliers
from benchmarks.peers.answer import Answer

# IPOPT's return codes Solve_Succeeded and Not_Enough_Degrees_Of_Freedom.
SUCCEEDED = 0
REFUSED = -10


def solve(problem, sparse=False, hessian="auto", **options) -> Answer | None:
    """IPOPT's answer to a `Problem` under its own `options`, or None if it refuses the problem."""
    m_eq, m_ineq = (block.size for block in jax.eval_shape(_blocks, problem, problem.x0))
    n = np.size(problem.x0)
    callbacks = _sparse_callbacks(problem) if sparse else _Callbacks(problem)
    if hessian == "approximate":
        del callbacks.hessian
        options["hessian_approximation"] = "limited-memory"
    solver = cyipopt.Problem(
        n=n,
        m=m_eq + m_ineq,
        problem_obj=callbacks,
        lb=np.full(n, -np.inf if problem.lb is None else problem.lb),
        ub=np.full(n, np.inf if problem.ub is None else problem.ub),
        cl=np.concatenate([np.zeros(m_eq), np.full(m_ineq, -np.inf)]),
        cu=np.zeros(m_eq + m_ineq),
    )
    for name, value in {"print_level": 0, "sb": "yes", **options}.items():
        solver.add_option(name, value)
    x, info = solver.solve(np.asarray(problem.x0))
    if info["status"] == REFUSED:
        return None
    eq, ineq = np.split(info["mult_g"], [m_eq])
    multipliers = Multipliers(eq, ineq, info["mult_x_L"], info["mult_x_U"])
    return Answer(x, multipliers, info["status"] == SUCCEEDED, callbacks.iterations)


def _blocks(problem, x):
    return [
        jnp.zeros(0) if block is None else jnp.ravel(block(x, *problem.args))
        for block in (problem.eq, problem.ineq)
    ]


@jax.jit
def _objective(problem, x):
    return problem.objective(x, *problem.args)


@jax.jit
def _constraints(problem, x):
    return jnp.concatenate(_blocks(problem, x))


_gradient = jax.jit(jax.grad(_objective, argnums=1))


@jax.jit
def _jacobian(problem, x):
    wide = jax.eval_shape(_constraints, problem, x).size < x.size
    return (jax.jacrev if wide else jax.jacfwd)(_constraints, argnums=1)(problem, x)


@jax.jit
def _hessian_triangle(problem, x, multipliers, objective_weight):
    def lagrangian(x):
        return objective_weight * _objective(problem, x) + multipliers @ _constraints(problem, x)

    return jax.hessian(lagrangian)(x)[np.tril_indices(x.size)]


class _Callbacks:
    """The object that cyipopt calls. Problems that share functions and shapes compile once."""

    def __init__(self, problem):
        problem = jax.device_put(problem)
        self.objective = functools.partial(_objective, problem)
        self.gradient = functools.partial(_gradient, problem)
        self.constraints = functools.partial(_constraints, problem)
        self.jacobian = functools.partial(_jacobian, problem)
        self.hessian = functools.partial(_hessian_triangle, problem)
        self.iterations = 0

    def intermediate(self, _mode, iteration, *_progress):
        self.iterations = iteration


def _sparse_callbacks(problem):
    """Callbacks with the patterns and the coloured derivatives that our solvers get, if any."""
    from jaxopt_degen.problems.base import flatten

    callbacks, model = _Callbacks(problem), flatten(problem.nlp()).model
    if model.analysis is not None:
        jacobian, hessian = model.analysis.jacobian, model.analysis.hessian
        lower = hessian.rows >= hessian.columns
        callbacks.jacobianstructure = lambda: (jacobian.rows, jacobian.columns)
        callbacks.hessianstructure = lambda: (hessian.rows[lower], hessian.columns[lower])
        callbacks.jacobian = jax.jit(lambda x: model.first_derivatives(x)[1].entries)
        callbacks.hessian = jax.jit(lambda *at: model.hessian(*at).entries[lower])
    return callbacks
