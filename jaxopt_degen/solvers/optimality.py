"""How far a point is from satisfying the optimality conditions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.problems.model import Evaluation, Model, Point
from jaxopt_degen.trees import all_finite, epsilon, max_abs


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
    irregular = np.cos(np.arange(y.size) ** 2).astype(y.dtype)
    roundoff = epsilon(y) * jnp.abs(at.jacobian.transpose_times(irregular * y))
    unmet = jnp.maximum(jnp.abs(stationarity), roundoff)
    gradient_size = jnp.maximum(objective_scale, max_abs(at.gradient))
    highest, farthest = at.rows, jnp.abs(at.rows)
    if y.dtype == np.float32:
        # A row may be 0 by rounding alone, which whoever checks it in float64 would see.
        terms = at.jacobian.scaled(jnp.ones_like(y), point.x).row_norms()
        blur = jnp.where(model.is_bound, 0.0, epsilon(y) * terms)
        highest, farthest = highest + blur, farthest + blur
    primal = jnp.where(model.is_equality, farthest, jnp.maximum(highest, 0.0)) / row_scale
    dual = -signed * row_scale / gradient_size
    gap = jnp.abs(signed) * farthest / jnp.maximum(objective_scale, jnp.abs(at.objective))
    by_row = jnp.maximum(primal, jnp.maximum(dual, gap))
    largest = jnp.maximum(max_abs(by_row), max_abs(unmet) / gradient_size)
    return jnp.where(all_finite(at.objective, by_row, stationarity), largest, jnp.inf)
