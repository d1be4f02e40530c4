"""How large each quantity of the optimality conditions is, whatever units it is written in.

The size of an equation is the sum of the magnitudes of its terms. That of an unknown is its own
magnitude, or if that is less, the least change that shows in an equation: an unknown that is far
below it counts as 0. An equation without a constant term holds at every scale and so says nothing
about this. Where all are such, as at a solution of 0, the size at the start serves.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import INFINITY, Evaluation, Model, Point
from jaxopt_degen.trees import max_abs, record

# A number this small in a start or a constant term is a rounded 0, such as cos(pi / 2).
_ROUNDED_ZERO = 1e-12

# A start that is this far below what the data suggest says nothing about its unknown's size.
_SMALL_START = float(__import__("os").environ.get("SMALL", 0.03))

# Sizes spread from row to row for this many passes. What they have not reached has a size of 1.
_PASSES = 8

# Curvature takes no size further below that of the start. The trace of a mixture could underflow.
_SMALLEST = 1e-20

# Multipliers count up to this many times what the objective asks of them. Larger ones cancel each
# other, and would hide any residual.
_LARGEST_MULTIPLIER = 100.0


@record
class Sizes:
    """Those of the unknowns, their equations of stationarity, the rows and their multipliers.

    Attributes:
        objective: How much the objective changes with the unknown that matters most.
    """

    x: Array
    forces: Array
    rows: Array
    y: Array
    objective: Array


@record
class Reference:
    """What the problem says about sizes before it is solved.

    Attributes:
        x: The size of each unknown at the start.
        forces, rows: Which equations of stationarity, and which rows, have a constant term.
    """

    x: Array
    forces: Array
    rows: Array


def reference_of(model: Model) -> tuple[Reference, Matrix]:
    """The reference, and the derivative of `F` at the start."""
    x0 = model.clip(model.x0)
    at, origin = model.evaluate(x0), model.evaluate(model.clip(jnp.zeros_like(x0)))
    hessian = model.hessian(x0, jnp.zeros_like(at.rows))
    size = _size_at_start(model, at, hessian.magnitudes())
    # The bounds' own constants are not those at the clipped origin.
    constants = jnp.where(model.is_bound, at.rows - at.jacobian.times(x0), origin.rows)
    forces, rows = (~(jnp.abs(c) <= _ROUNDED_ZERO) for c in (origin.gradient, constants))
    return Reference(size, forces, rows & ~(at.rows <= -INFINITY)), hessian


def _size_at_start(model: Model, at: Evaluation, hessian: Matrix) -> Array:
    """The magnitude of the start, or where that is 0, the least change that shows in an equation."""
    matrix, (lb, ub) = at.jacobian.matrix.magnitudes(), model.box
    rows, gradient, given = map(_magnitude, (at.rows[: model.constraints], at.gradient, model.x0))
    rows, given = jnp.where(rows < INFINITY, rows, 0.0), jnp.where(given < INFINITY, given, 0.0)
    widest = jnp.maximum(jnp.abs(lb), jnp.abs(ub))
    least = jnp.minimum(jnp.abs(model.clip(given * jnp.sign(model.x0))), widest)
    given = jnp.minimum(jnp.where(given > 0, jnp.maximum(given, least), 0.0), widest)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, known = carry
        forces = gradient + hessian.times(known)
        per_objective = _reciprocal(max_abs(forces * known))
        rates = (
            matrix.transpose_times(_reciprocal(rows + matrix.times(known)))
            + hessian.transpose_times(_reciprocal(forces))
            + gradient * per_objective
            + jnp.sqrt(hessian.diagonal() * per_objective)
        )
        found = jnp.where(rates > 0, jnp.minimum(_reciprocal(rates), widest), 0.0)
        size = jnp.where(known > 0, jnp.maximum(known, _SMALL_START * found), found)
        return count + 1, jnp.any((known == 0) & (size > 0)) & jnp.any(size == 0), size

    start = jnp.int32(0), jnp.bool_(True), given
    size = lax.while_loop(lambda carry: (carry[0] < _PASSES) & carry[1], spread, start)[2]
    fallback = jnp.where((widest > 0) & (widest < 1e4), widest, 1.0)
    return jnp.maximum(jnp.where(size > 0, size, fallback), least)


@jax.jit
def size_of_x(reference: Reference, at: Evaluation, hessian: Matrix, point: Point) -> Array:
    """The size of each unknown at `point`."""
    jacobian, hessian, x = at.jacobian.magnitudes(), hessian.magnitudes(), jnp.abs(point.x)
    rows = jnp.abs(at.rows) + jacobian.times(x)
    own, widest = jnp.abs(at.gradient) + hessian.times(x), jnp.maximum(x, reference.x)
    most = _LARGEST_MULTIPLIER * max_abs(own * x) / widest
    forces = own + jnp.minimum(jacobian.transpose_times(jnp.abs(point.y)), most)
    by_rows = jacobian.transpose_times(jnp.where(reference.rows, _reciprocal(rows), 0.0))
    by_forces = hessian.transpose_times(jnp.where(reference.forces, _reciprocal(forces), 0.0))
    least = 1 / (by_rows + jnp.minimum(by_forces, 1 / (_SMALLEST * reference.x)))
    return jnp.maximum(x, jnp.clip(least, jnp.finfo(x.dtype).tiny, reference.x))


@jax.jit
def sizes_at(model: Model, size: Array, at: Evaluation, hessian: Matrix, y: Array) -> Sizes:
    """All sizes, given those of the unknowns."""
    jacobian = at.jacobian.magnitudes()
    matrix, general = jacobian.matrix, jnp.abs(y[: model.constraints])
    own = jnp.abs(at.gradient) + hessian.magnitudes().times(size)
    objective = max_abs(own * size)
    # Without an objective, the only curvature is that of multipliers which are on their way to 0.
    absent = (objective == 0) | (jnp.all(at.gradient == 0) & jnp.any(general != 0))
    objective = jnp.where(absent, jnp.maximum(objective, 1.0), objective)
    rows = matrix.times(size)
    carried = jnp.minimum(matrix.transpose_times(general), _LARGEST_MULTIPLIER * objective / size)
    # A multiplier is as large as shows in an equation, or in the objective.
    # Where the objective exerts no force, all terms may vanish with the multipliers.
    driven = at.gradient != 0
    rates = matrix.times(jnp.where(driven, _reciprocal(own + carried), 0.0))
    natural = _reciprocal(jnp.maximum(rates, rows / objective))
    forces = own + jnp.where(driven, carried, jnp.maximum(carried, matrix.transpose_times(natural)))
    forces = jnp.where(forces > 0, forces, objective / size)
    blocks = len(jacobian.bounds)
    return Sizes(
        x=size,
        forces=forces,
        rows=jnp.concatenate([rows, *[size] * blocks]),
        y=jnp.concatenate([jnp.where(natural > 0, natural, jnp.inf), *[forces] * blocks]),
        objective=objective,
    )


def _magnitude(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & (jnp.abs(values) > _ROUNDED_ZERO), jnp.abs(values), 0.0)


def _reciprocal(sizes: Array) -> Array:
    """0 for a size of 0, which says nothing."""
    return jnp.where(sizes > 0, 1 / sizes, 0.0)
