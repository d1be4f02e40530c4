"""Judge an answer from its point and multipliers, without trusting the solver that gave it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

# A hundred times the tolerance that the solvers are given.
SOLVED_ERROR = 1e-6


class Multipliers(NamedTuple):
    """A peer's multipliers, with the fields and signs of `jd.Multipliers`."""

    eq: ArrayLike
    ineq: ArrayLike
    lower: ArrayLike
    upper: ArrayLike


def nlp_error(problem, x, multipliers):
    """The error of `x` and `multipliers` as a solution of `problem`; infinite if any part is NaN.

    With `s = max(1, |grad f|)`, it is the largest of the constraint and bound violation,
    `|grad L| / s`, any negative multiplier `/ s`, and `|multiplier * row| / max(1, |f|)` over
    inequalities and bounds, all in the maximum norm.

    `problem` has the fields of `benchmarks.problems.problem.Problem` and `x` is flat. The function
    works under `jit` and `vmap`.
    """
    x = jnp.asarray(x)
    value, gradient = jax.value_and_grad(lambda x: jnp.sum(problem.objective(x, *problem.args)))(x)
    eq, eq_force = _rows_and_force(problem.eq, x, problem.args, multipliers.eq)
    ineq, ineq_force = _rows_and_force(problem.ineq, x, problem.args, multipliers.ineq)
    lower = jnp.broadcast_to(multipliers.lower, x.shape)
    upper = jnp.broadcast_to(multipliers.upper, x.shape)
    lb = -jnp.inf if problem.lb is None else jnp.asarray(problem.lb, x.dtype)
    ub = jnp.inf if problem.ub is None else jnp.asarray(problem.ub, x.dtype)

    rows = jnp.concatenate([ineq, lb - x, x - ub])
    weights = jnp.concatenate([jnp.ravel(multipliers.ineq), lower, upper])
    # An infinite bound with a zero multiplier is complementary, though their product is NaN.
    products = weights * jnp.where(weights == 0, 0, rows)
    scale = jnp.max(jnp.abs(gradient), initial=1)
    parts = jnp.concatenate(
        [
            jnp.abs(eq),
            rows,
            jnp.abs(gradient + eq_force + ineq_force - lower + upper) / scale,
            -weights / scale,
            jnp.abs(products) / jnp.maximum(1, jnp.abs(value)),
        ]
    )
    defined = jnp.isfinite(value) & ~jnp.any(jnp.isnan(parts))
    return jnp.where(defined, jnp.max(parts, initial=0), jnp.inf)


def is_solved(success, error):
    """Whether the solver claimed success and was right."""
    return success & (error <= SOLVED_ERROR)


def is_false_success(success, error):
    """Whether the solver claimed success and was wrong."""
    return success & (error > SOLVED_ERROR)


def _rows_and_force(constraint, x, args, multiplier):
    """The flat values of a constraint, and its Jacobian's transpose times its multiplier."""
    if constraint is None:
        return jnp.zeros(0, x.dtype), jnp.zeros_like(x)
    rows, pull_back = jax.vjp(lambda x: jnp.ravel(constraint(x, *args)), x)
    (force,) = pull_back(jnp.ravel(multiplier).astype(rows.dtype))
    return rows, force
