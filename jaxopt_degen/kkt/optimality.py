"""How far a point is from satisfying the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.trees import all_finite, epsilon, irregular, max_abs

# In float64, only multipliers beyond this can magnify the roundoff of a row to anything of note.
_LARGE_MULTIPLIER = 1e4

# A sum of a few terms is off by about this many roundoffs of the largest.
_ROUNDOFFS = 2.0


def violation(model: Model, rows: Array) -> Array:
    """By how much each row fails, with its sign."""
    return jnp.where(model.is_equality, rows, jnp.maximum(rows, 0.0))


def complementarity(model: Model, rows: Array, y: Array) -> Array:
    """The equalities, and `min(-row, y)` for the inequalities: 0 exactly at a solution."""
    return jnp.where(model.is_equality, rows, jnp.minimum(-rows, y))


def error(
    model: Model,
    at: Evaluation,
    point: Point,
    objective_scale: Array | float = 1.0,
    row_scale: Array | float = 1.0,
) -> Array:
    """The error that `success` is a promise about, or infinity if anything is not finite.

    With `s = max(1, |F|)`, it is the largest of the violation, `|F + J'y| / s`, any negative
    multiplier over `s`, and `|y * row| / max(1, |objective|)` over the inequalities. If `at` and
    `point` belong to a scaled problem, the error is that of the problem before these scales.
    """
    y, stationarity = point.y, at.stationarity(point.y)
    signed = jnp.where(model.is_equality, 0.0, y)
    # Huge multipliers can cancel by luck, and anyone who recomputes the sum sees their roundoff.
    # Irregular weights undo the cancellation, for the price of one product.
    roundoff = epsilon(y) * jnp.abs(at.jacobian.transpose_times(irregular(y) * y))
    unmet = jnp.maximum(jnp.abs(stationarity), roundoff)
    gradient_size = jnp.maximum(objective_scale, max_abs(at.gradient))
    blur = _roundoff_of_rows(model, at, point)
    primal = jnp.where(model.is_equality, jnp.abs(at.rows), at.rows)
    # A float32 answer may be checked in float64. A float64 one has the last word on its rows.
    primal = jnp.maximum(primal + blur if y.dtype == np.float32 else primal, 0.0) / row_scale
    dual = -signed * row_scale / gradient_size
    products = jnp.abs(signed) * (jnp.abs(at.rows) + blur)
    gap = products / jnp.maximum(objective_scale, jnp.abs(at.objective))
    by_row = jnp.maximum(primal, jnp.maximum(dual, gap))
    largest = jnp.maximum(max_abs(by_row), max_abs(unmet) / gradient_size)
    return jnp.where(all_finite(at.objective, by_row, stationarity), largest, jnp.inf)


def roundoff_of_operator(model: Model, x: Array) -> Array:
    """What `error` may miss where the terms of `F` cancel: how `F` changes with x's last digits."""
    operator, change = jax.jvp(model.operator, (x,), (irregular(x) * x,))
    # On a bound of x log x the change is not finite.
    change = jnp.where(jnp.isfinite(change), _ROUNDOFFS * change, 0.0)
    return epsilon(x) * max_abs(change) / jnp.maximum(1.0, max_abs(operator))


def _roundoff_of_rows(model: Model, at: Evaluation, point: Point) -> Array:
    """How far from 0 a row may truly be, that comes out as 0."""

    def estimate() -> Array:
        terms = at.jacobian.scaled(jnp.ones_like(point.y), point.x).row_norms()
        return jnp.where(model.is_bound, 0.0, _ROUNDOFFS * epsilon(terms) * terms)

    if point.y.dtype == np.float32:
        return estimate()
    large = max_abs(point.y) > _LARGE_MULTIPLIER
    return lax.cond(large, estimate, lambda: jnp.zeros_like(point.y))
