"""The derivative of a solution, from the optimality conditions on its active rows.

Differentiating `F + J'y = 0` and `rows = 0` gives a linear system for `(dx, dy)`. Where active
rows are dependent it is singular but consistent, and `dx` is unique. With smoothing the rows obey
`rows + smoothing / y = 0` instead, at the point of the central path where that holds.
The rule is written in differentiable operations, so it serves for both modes and every order.
Where `x` slides along rows that touch, only the first order is exact.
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

from jaxopt_degen.model import Model, Point
from jaxopt_degen.runtime.batching.blockwise import blockwise
from jaxopt_degen.sensitivity.central_path import central_point
from jaxopt_degen.sensitivity.linearized import BasePoint, solve_linearized, solve_transposed
from jaxopt_degen.sensitivity.multipliers import most_curved
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.status import Status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    solve: Callable[[Task], Outcome], task: Task, smoothing: Array | None = None
) -> Outcome:
    """`solve(task)`, with the implicit derivative in place of one through its iterations."""
    outcome = solve(task)
    if smoothing is None:
        return outcome
    valid = (smoothing >= 0) & (smoothing < jnp.inf)
    return replace(outcome, status=jnp.where(valid, outcome.status, jnp.int32(Status.INVALID)))


def _solution_jvp(
    solve: Callable[[Task], Outcome], primals: tuple[Task, Array | None], tangents: tuple[Task, Any]
) -> tuple[Outcome, Outcome]:
    task, smoothing = primals
    outcome = differentiable(solve, task, smoothing)
    # What is left of an inactive row's multiplier can meet a huge curvature, as a norm's at 0.
    point = replace(outcome.point, y=jnp.where(outcome.active, outcome.point.y, 0.0))
    size, solved = lax.stop_gradient(outcome.size), outcome.status == Status.SOLVED
    base = BasePoint(point, outcome.error, solved, size, outcome.active)
    model = task.model.with_sizes(size).on_branch(outcome.active).with_hessian()
    velocity = jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(tangents[0].model))
    # The derivative of the Lagrangian: no linear solve, and right even where x has a kink.
    value = _drift(_lagrangian, model, velocity, base)
    if model.constraints and model.row_count > 1 and not model.is_affine:
        frozen = lax.stop_gradient((model, base))
        change = blockwise(most_curved)(*frozen, None) - frozen[1].point.y
        base = replace(base, point=replace(point, y=point.y + change))
    if smoothing is not None:
        base = _central(model, lax.stop_gradient((base, smoothing)))
    point = _motion(model, velocity, base)
    return outcome, replace(jax.tree.map(_zero_tangent, outcome), point=point, value=value)


differentiable.defjvp(_solution_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _central(model: Model, start: tuple[BasePoint, Array]) -> BasePoint:
    """The base point on the central path. Higher derivatives need to know how it moves."""
    return blockwise(central_point)(model, start, None)


def _central_jvp(
    primals: tuple[Model, Any], tangents: tuple[Model, Any]
) -> tuple[BasePoint, BasePoint]:
    base = _central(*primals)
    point = _motion(primals[0], tangents[0], base)
    return base, replace(jax.tree.map(_zero_tangent, base), point=point)


_central.defjvp(_central_jvp, symbolic_zeros=True)


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _motion(model: Model, velocity: Model, base: BasePoint) -> Point:
    """How the base point moves when the model's data move with `velocity`."""
    n, frozen = base.point.x.size, lax.stop_gradient((model, base))
    guarded = _guarded(model, velocity, base.solved)

    # Only higher derivatives evaluate this. It need not leave out any row, as the solves do that.
    def linearized(step: Array) -> Array:
        def conditions(point: Point) -> Array:
            return _conditions(guarded, replace(base, point=point))

        return jax.jvp(conditions, (base.point,), (Point(step[:n], step[n:]),))[1]

    def solver(solve: Callable[[Model, BasePoint, Array], Array]) -> Callable[[Any, Array], Array]:
        return lambda _, right: blockwise(solve)(*frozen, right)

    step = lax.custom_linear_solve(
        linearized,
        -_drift(_conditions, model, velocity, base),
        solver(solve_linearized),
        transpose_solve=None if model.is_minimization else solver(solve_transposed),
        symmetric=model.is_minimization,
    )
    step = jnp.where(base.solved, step, 0.0)
    return Point(step[:n], step[n:])


def _drift(
    function: Callable[[Model, BasePoint], Array], model: Model, velocity: Model, base: BasePoint
) -> Array:
    """How `function` changes at a base point that stays put. It is 0 if there is no base point."""
    leaves, structure = jax.tree.flatten(_guarded(model, velocity, base.solved))
    directions, moving = jax.tree.leaves(velocity), _moving(velocity)

    def of_data(*data: Array) -> Array:
        changed = dict(zip(moving, data, strict=True))
        moved = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, moved), base)

    masked = [jnp.where(base.solved, directions[i], 0.0) for i in moving]
    return jnp.where(base.solved, jax.jvp(of_data, [leaves[i] for i in moving], masked)[1], 0.0)


def _guarded(model: Model, velocity: Model, solved: Array) -> Model:
    """The same model, with no derivative in a failed lane.

    A failed lane may compute NaN. Selecting on the way in as well as on the way out keeps that
    from reaching data which lanes share, in reverse mode and at higher orders.
    """
    leaves, structure = jax.tree.flatten(model)
    for i in _moving(velocity):
        leaves[i] = jnp.where(solved, leaves[i], lax.stop_gradient(leaves[i]))
    return jax.tree.unflatten(structure, leaves)


def _moving(velocity: Model) -> list[int]:
    """The places among a model's leaves of the data that move."""
    return [i for i, d in enumerate(jax.tree.leaves(velocity)) if not isinstance(d, SymbolicZero)]


def _conditions(model: Model, base: BasePoint) -> Array:
    """The stationarity and all rows, of which those that are kept are 0 at the base point."""
    x, y = base.point.x, base.point.y
    rows = _anchored(model, y).values(x)[1]
    return jnp.concatenate([model.stationarity(x, y), rows + base.slacks(y)])


def _lagrangian(model: Model, base: BasePoint) -> Array:
    objective, rows = _anchored(model, base.point.y).values(base.point.x)
    return objective + jnp.sum(base.point.y * rows) if model.is_minimization else objective


def _anchored(model: Model, y: Array) -> Model:
    """Let a fixed unknown follow whichever of its two equal bounds holds it."""
    if model.lb is None or model.ub is None:
        return model
    pushes_down = y[model.constraints : model.constraints + model.x0.size] < 0
    return replace(model, lb=jnp.where(model.fixed & pushes_down, model.ub, model.lb))
