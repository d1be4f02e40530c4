"""The derivative of a solution, from the optimality conditions on its active rows.

Differentiating `F + J'y = 0` and `rows = 0` gives a linear system for `(dx, dy)`. Where active
rows are dependent it is singular but consistent, `dx` is unique, and `linalg.singular` finds it.
The rule is written in differentiable operations, so it serves for both modes and every order.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.singular import factor_singular
from jaxopt_degen.problems.model import Evaluation, Model, Point
from jaxopt_degen.solvers.loop import Outcome, Task
from jaxopt_degen.status import Status
from jaxopt_degen.trees import epsilon

# A row this many roundoffs from 0 is active whatever its multiplier. Otherwise an equality typed
# as two inequalities would be dropped whenever both of its multipliers happen to be 0.
_TOUCHING = 100.0

# A row farther than eps to this power, and than the root of the error, is inactive.
_NEAR_EXPONENT = 0.25


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(solve: Callable[[Task], Outcome], task: Task) -> Outcome:
    """`solve(task)`, with the implicit derivative in place of one through its iterations."""
    return solve(task)


def _jvp(
    solve: Callable[[Task], Outcome], primals: tuple[Task], tangents: tuple[Task]
) -> tuple[Outcome, Outcome]:
    outcome = differentiable(solve, primals[0])
    solved = outcome.status == Status.SOLVED
    leaves, structure = jax.tree.flatten(primals[0].model)
    directions = jax.tree.leaves(tangents[0].model)
    moving = [i for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)]

    def rebuild(data: list[Array]) -> Model:
        changed = dict(zip(moving, data, strict=True))
        return jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])

    # A failed lane may compute NaN. Selecting on the way in as well as on the way out keeps that
    # from reaching data which lanes share, in reverse mode and at higher orders.
    data = [jnp.where(solved, leaves[i], lax.stop_gradient(leaves[i])) for i in moving]
    velocity = [jnp.where(solved, directions[i], 0.0) for i in moving]
    slopes = _sensitivity(rebuild, data, velocity, outcome)
    point, value = jax.tree.map(lambda slope: jnp.where(solved, slope, 0.0), slopes)
    return outcome, replace(jax.tree.map(_zero_tangent, outcome), point=point, value=value)


differentiable.defjvp(_jvp, symbolic_zeros=True)


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _sensitivity(
    rebuild: Callable[[list[Array]], Model],
    data: list[Array],
    velocity: list[Array],
    outcome: Outcome,
) -> tuple[Point, Array]:
    """How the point and the objective move when the model's `data` move with `velocity`."""
    model, point = rebuild(data), outcome.point
    frozen, at_rest = lax.stop_gradient((model, point))
    at = frozen.evaluate(at_rest.x)
    hessian = frozen.hessian(at_rest.x, at_rest.y)
    active = _active_rows(frozen, at, hessian, at_rest, lax.stop_gradient(outcome.error))
    n = point.x.size

    def conditions(model: Model, x: Array, y: Array) -> tuple[Array, Array]:
        objective, rows = _anchored(model, y).values(x)
        stationarity = model.stationarity(x, jnp.where(active, y, 0.0))
        return objective, jnp.concatenate([stationarity, jnp.where(active, rows, 0.0)])

    def linearized(step: Array) -> Array:
        at_point = (point.x, point.y)
        return jax.jvp(lambda x, y: conditions(model, x, y)[1], at_point, (step[:n], step[n:]))[1]

    def solver(hessian: Matrix) -> Callable[[Any, Array], Array]:
        system = factor_singular(hessian, at.jacobian, active)
        return lambda _, right: system.solve(right)

    _, (objective, drift) = jax.jvp(
        lambda data: conditions(rebuild(data), point.x, point.y), (data,), (velocity,)
    )
    step = lax.custom_linear_solve(
        linearized,
        -drift,
        solver(hessian),
        transpose_solve=None if model.is_minimization else solver(hessian.transpose()),
        symmetric=model.is_minimization,
    )
    dx, dy = step[:n], step[n:]
    if model.is_minimization:
        # The derivative of the Lagrangian: no linear solve, and right even where x has a kink.
        value = objective + jnp.sum(point.y * drift[n:])
    else:
        value = objective + jax.jvp(lambda x: model.functions(x)[0], (point.x,), (dx,))[1]
    return Point(dx, dy), value


def _anchored(model: Model, y: Array) -> Model:
    """Let a fixed unknown follow whichever of its two equal bounds holds it."""
    if model.lb is None or model.ub is None:
        return model
    pushes_down = y[model.constraints : model.constraints + model.x0.size] < 0
    return replace(model, lb=jnp.where(model.fixed & pushes_down, model.ub, model.lb))


def _active_rows(
    model: Model, at: Evaluation, hessian: Matrix, point: Point, error: Array
) -> Array:
    """The equalities, and the inequalities that are nearer than their multipliers could move x.

    A row is measured against its own unknowns alone, so neither its scale nor the objective's
    matters, nor the size of any other unknown.
    """
    eps, size = epsilon(point.x), jnp.maximum(1.0, jnp.abs(point.x))
    room = -at.rows / at.jacobian.scaled(jnp.ones_like(point.y), size).row_norms()
    resistance = jnp.maximum(jnp.abs(at.gradient), hessian.row_norms() * size)
    push = at.jacobian.scaled(point.y, 1 / jnp.maximum(resistance, eps**2)).row_norms()
    # Nothing may resist an unknown, and then the last trace of a multiplier would seem to move it.
    near = jnp.maximum(eps**_NEAR_EXPONENT, jnp.sqrt(error))
    active = room < jnp.maximum(jnp.minimum(push, near), _TOUCHING * eps)
    return model.is_equality | (model.is_inequality(at.rows) & active)
