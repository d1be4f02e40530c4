"""How large each quantity of the optimality conditions is, whatever units it is written in.

The size of an equation is the sum of the magnitudes of its terms. That of an unknown is its own
magnitude, or if that is less, the least change that shows in an equation: an unknown that is far
below it counts as 0. An equation without a constant term holds at every scale and so says nothing
about this. Where all are such, as at a solution of 0, the size at the start serves.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import INFINITY, Evaluation, Model, Point
from jaxopt_degen.trees import epsilon, irregular, magnitude, max_abs, record, traced_once

# A number this small in a start or a constant term is a rounded 0, such as cos(pi / 2).
ROUNDED_ZERO = 1e-12

# Bounds that are wider than this only keep a solver from running away, and say nothing about size.
_WIDEST_BOX = 1e4

# Sizes spread from row to row for this many passes. What they have not reached has a size of 1.
_PASSES = 8

# A row can have set the size of an unknown that makes up this share of its terms.
_SHOWS = 0.1

# The range over which a row is linear, as a share of that beyond which its curvature dominates.
# It has a least value since a slope can be small by chance.
_LEAST_RANGE, _MOST_RANGE = 0.01, 0.3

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
        forces, rows, objective: Those of the equations of stationarity, the rows and the objective.
        forced, offset: Which of those equations, and which rows, have a constant term.
    """

    x: Array
    forces: Array
    rows: Array
    objective: Array
    forced: Array
    offset: Array


def reference_of(model: Model) -> tuple[Reference, Matrix]:
    """The reference, and the derivative of `F` at the start."""
    x0 = model.clip(model.x0)
    at, origin = model.evaluate(x0), model.evaluate(model.clip(jnp.zeros_like(x0)))
    hessian = model.hessian(x0, jnp.zeros_like(at.rows))
    constants = jnp.where(model.is_bound, at.rows - at.jacobian.times(x0), origin.rows)
    forced, offset = (~(jnp.abs(c) <= ROUNDED_ZERO) for c in (origin.gradient, constants))
    offset &= model.is_equality | ~(at.rows <= -INFINITY)
    size = _size_at_start(model, at, hessian.magnitudes(), offset[: model.constraints])
    if model.equalities and not model.is_affine:
        size = _by_linear_range(model, at, hessian, size)
    forces = magnitude(at.gradient) + hessian.magnitudes().times(size)
    # A gradient can be small by chance, and one nearby can be huge by chance.
    rows, nearby = (
        e.jacobian.magnitudes().times(size) for e in (at, model.evaluate(model.aside(x0, size)))
    )
    rows = jnp.where(rows > 0, jnp.clip(nearby, rows, _LARGEST_MULTIPLIER * rows), nearby)
    objective = 1 / inverse(max_abs(forces * size))
    return Reference(size, forces, rows, objective, forced, offset), hessian


def _size_at_start(model: Model, at: Evaluation, hessian: Matrix, offset: Array) -> Array:
    """The magnitude of the start, or if that is less, the least change that shows."""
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
        per_row = _reciprocal(rows + matrix.times(known))
        # A row without a constant term only hands sizes on to unknowns that have none.
        handed_on = jnp.where(
            known > 0, 0.0, matrix.transpose_times(jnp.where(offset, 0.0, per_row))
        )
        rates = (
            matrix.transpose_times(jnp.where(offset, per_row, 0.0))
            + handed_on
            + hessian.transpose_times(_reciprocal(forces))
            + gradient * per_objective
            + jnp.sqrt(hessian.diagonal() * per_objective)
        )
        found = jnp.where(rates > 0, jnp.minimum(_reciprocal(rates), widest), 0.0)
        size = jnp.maximum(known, found)
        return count + 1, jnp.any((known == 0) & (size > 0)) & jnp.any(size == 0), size

    start = jnp.int32(0), jnp.bool_(True), given
    size = lax.while_loop(lambda carry: (carry[0] < _PASSES) & carry[1], spread, start)[2]
    fallback = jnp.where((widest > 0) & (widest < _WIDEST_BOX), widest, 1.0)
    return jnp.maximum(jnp.where(size > 0, size, fallback), least)


def _by_linear_range(model: Model, at: Evaluation, hessian: Matrix, size: Array) -> Array:
    """The sizes, with the range in which the equalities are linear where their slopes mislead.

    Terms that cancel mislead both ways. The slopes of `p' - p - dt sin(a)` give `a` the size
    `p / dt`, and those of `sin(a - b) = load` give it that of a difference.
    """
    x0, jacobian, (lb, ub) = model.clip(model.x0), at.jacobian.magnitudes(), model.box
    terms = jnp.abs(at.rows) + jacobian.times(size)
    # Uneven weights, so that the curvatures of two rows do not cancel.
    weights = jnp.where(model.is_equality & ~model.is_bound, _reciprocal(terms), 0.0)
    weights *= 1 + irregular(terms) / 3
    slope = jacobian.transpose_times(weights)
    inferred = (_magnitude(x0) == 0) & (slope * size > _SHOWS)

    def corrected() -> Array:
        curvature = jnp.abs(model.hessian(x0, weights, 0.0).diagonal())
        # Over this length the quadratic term grows as large as the rest of its row.
        length = lax.rsqrt(curvature)
        linear = jnp.clip(slope / curvature, _LEAST_RANGE * length, _MOST_RANGE * length)
        linear = jnp.minimum(linear, jnp.maximum(jnp.abs(lb), jnp.abs(ub)))
        by_rows_alone = (at.gradient == 0) & (hessian.row_norms() == 0)
        misjudged = inferred & (by_rows_alone | (size > length))
        return jnp.where(misjudged & (linear > 0) & (length < jnp.inf), linear, size)

    return lax.cond(jnp.any(inferred), corrected, lambda: size)


@traced_once
def size_of_x(reference: Reference, at: Evaluation, hessian: Matrix, point: Point) -> Array:
    """The size of each unknown at `point`."""
    jacobian, hessian, x = at.jacobian.magnitudes(), hessian.magnitudes(), jnp.abs(point.x)
    rows = jnp.abs(at.rows) + jacobian.times(x)
    own, widest = jnp.abs(at.gradient) + hessian.times(x), jnp.maximum(x, reference.x)
    objective = max_abs(own * x)
    carried = jacobian.transpose_times(jnp.abs(point.y))
    forces = own + jnp.minimum(carried, _LARGEST_MULTIPLIER * objective / widest)
    by_rows = jacobian.transpose_times(jnp.where(reference.offset, _reciprocal(rows), 0.0))
    # Curvature may be infinite at 0, as that of x^1.5 is. No force is therefore without limit.
    greatest = _LARGEST_MULTIPLIER * jnp.maximum(objective, reference.objective) / widest
    by_forces = hessian.transpose_times(
        1 / jnp.where(reference.forced & (forces > 0), jnp.minimum(forces, greatest), greatest)
    )
    least = 1 / (by_rows + jnp.minimum(by_forces, 1 / (_SMALLEST * reference.x)))
    return jnp.maximum(x, jnp.clip(least, jnp.finfo(x.dtype).tiny, reference.x))


def handed_on(model: Model, reference: Reference, at: Evaluation, x: Array, size: Array) -> Array:
    """The sizes, without those that are still a guess from the start where a better one is known.

    An unknown such as a slack has the size of what it shares a row with, or else the start's.
    """
    matrix, guessed = at.jacobian.matrix.magnitudes(), size > jnp.abs(x)
    guessed &= size == reference.x
    rows = matrix.times(jnp.where(guessed, 0.0, size))
    shared = _reciprocal(matrix.transpose_times(_reciprocal(rows)))
    known = jnp.where(shared > 0, shared, max_abs(_magnitude(model.x0)))
    return jnp.where(guessed & (known > 0), jnp.clip(known, jnp.abs(x), size), size)


@traced_once
def sizes_at(
    model: Model,
    size: Array,
    at: Evaluation,
    hessian: Matrix,
    y: Array,
    curvature: Array | None = None,
) -> Sizes:
    """All sizes, given those of the unknowns.

    Args:
        curvature: How much `F` alone changes over those sizes, if `hessian` has more than that.
    """
    jacobian = at.jacobian.magnitudes()
    matrix, general = jacobian.matrix, jnp.abs(y[: model.constraints])
    own = jnp.abs(at.gradient) + hessian.magnitudes().times(size)
    if curvature is not None:
        alone = max_abs((jnp.abs(at.gradient) + magnitude(curvature)) * size)
        own = jnp.minimum(own, _LARGEST_MULTIPLIER * alone / size)
    objective = max_abs(own * size)
    objective = jnp.where(objective > 0, objective, 1.0)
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
        rows=jnp.concatenate([jnp.where(rows > 0, rows, constant_size(rows)), *[size] * blocks]),
        y=jnp.concatenate([jnp.where(natural > 0, natural, jnp.inf), *[forces] * blocks]),
        objective=objective,
    )


def constant_size(like: Array) -> float:
    """That of a row without a gradient. At the default `tol` it takes a rounded 0 for 0."""
    return epsilon(like) ** 0.25


@traced_once
def _magnitude(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & (jnp.abs(values) > ROUNDED_ZERO), jnp.abs(values), 0.0)


@traced_once
def _reciprocal(sizes: Array) -> Array:
    """0 for a size of 0, which says nothing."""
    return jnp.where(sizes > 0, 1 / sizes, 0.0)
