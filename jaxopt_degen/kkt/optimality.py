"""What "solved" means: a small backward error, with each residual over the size of its terms."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.kkt.sizes import Reference, Sizes, handed_on, size_of_x, sizes_at
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.status import PROMISE
from jaxopt_degen.trees import all_finite, epsilon, irregular, max_abs, record, repeat, traced_once

DEFAULT_TOL = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}
"""float32 has seven digits, and long sums lose two of them."""

# Where the solver can get no nearer, this many times tol or its default will do. Half of what
# success promises is always left for the roundoff of whoever checks it.
_ACCEPTABLE = 10.0

# An equation is only roundoff if a step of `_PROBE` times the sizes misses its linear prediction by
# the share `_MISSED`, and its residual is within `_ROUNDOFFS` of its size at the start.
_PROBE, _MISSED, _ROUNDOFFS = 1e-3, 0.03, 1000.0


@record
class Examination:
    """How near a point is to a solution.

    Attributes:
        error: The backward error, which `success` is a promise about.
        absolute: The error that compares with 1, which a float64 solve reduces too. 0 in float32.
        gap: The absolute duality gap of a float64 QP or LP, which is reduced while that is easy.
        row_cost: What the residual of any row is worth, as a share of the objective's size.
        flat: Whether some unknown meets neither force nor curvature.
        merit: The objective, plus each violation times its multiplier.
    """

    error: Array
    absolute: Array
    gap: Array
    row_cost: Array
    flat: Array
    merit: Array
    at: Evaluation
    sizes: Sizes

    def is_acceptable(self, tol: Array) -> Array:
        """Whether the point may be called solved.

        An absolute error that is left in float64 has to be the roundoff of large units, and not
        that of a row times a multiplier that diverges.
        """
        default = DEFAULT_TOL[np.dtype("float64")]
        explained = self.absolute <= PROMISE / 2 * required(tol)
        explained |= (self.error <= default / PROMISE) & (self.row_cost <= default)
        return (self.error <= acceptable_error(tol)) & explained


def required(tol: Array) -> Array:
    """A `tol` below the default is aimed at, but makes no side condition of success stricter."""
    return jnp.maximum(tol, DEFAULT_TOL[tol.dtype])


def acceptable_error(tol: Array) -> Array:
    """The largest that a solve may end with."""
    return jnp.minimum(_ACCEPTABLE * required(tol), PROMISE / 2 * tol)


def violation(model: Model, rows: Array) -> Array:
    """By how much each row fails, with its sign."""
    return jnp.where(model.is_equality, rows, jnp.maximum(rows, 0.0))


def complementarity(model: Model, rows: Array, y: Array) -> Array:
    """The equalities, and `min(-row, y)` for the inequalities: 0 exactly at a solution."""
    return jnp.where(model.is_equality, rows, jnp.minimum(-rows, y))


def relative(values: Array, sizes: Array) -> Array:
    """`values / sizes`, where 0 is small beside any size."""
    return jnp.where(values == 0, 0.0, values / sizes)


@traced_once
def natural_residual(model: Model, at: Evaluation, y: Array, sizes: Sizes) -> Array:
    """The largest residual over its size, all of which are positive. Infinite if any is NaN."""
    forces = at.stationarity(y) * (1 / sizes.forces)
    rows = complementarity(model, at.rows * (1 / sizes.rows), y * (1 / sizes.y))
    finite = all_finite(at.objective, forces, rows)
    return jnp.where(finite, jnp.maximum(max_abs(forces), max_abs(rows)), jnp.inf)


@traced_once
def error(model: Model, at: Evaluation, y: Array, sizes: Sizes) -> Array:
    """The largest residual over its size, or infinity if anything is not finite."""
    stationarity = at.stationarity(y)
    # Huge multipliers can cancel by luck, and anyone who recomputes the sum sees their roundoff.
    roundoff = epsilon(y) * at.jacobian.magnitudes().transpose_times(jnp.abs(y))
    forces = relative(jnp.maximum(jnp.abs(stationarity), roundoff / 2), sizes.forces)
    rows = complementarity(model, relative(at.rows, sizes.rows), relative(y, sizes.y))
    largest = jnp.minimum(jnp.maximum(max_abs(forces), max_abs(rows)), jnp.finfo(y.dtype).max)
    return jnp.where(all_finite(at.objective, stationarity, max_abs(at.rows)), largest, jnp.inf)


def absolute_error(model: Model, at: Evaluation, y: Array) -> Array:
    """The largest of the violation, `|F + J'y| / max(1, |F|)` and `|y'rows| / max(1, |f|)`."""
    signed = jnp.where(model.is_equality, 0.0, y)
    roundoff = epsilon(y) * at.jacobian.transpose_times(irregular(y) * y)
    forces = jnp.maximum(max_abs(at.stationarity(y)), max_abs(roundoff))
    forces = jnp.maximum(forces, jnp.max(-signed, initial=0.0)) / jnp.maximum(
        1.0, max_abs(at.gradient)
    )
    gap = jnp.sum(jnp.abs(signed * at.rows)) / jnp.maximum(1.0, jnp.abs(at.objective))
    return jnp.maximum(max_abs(violation(model, at.rows)), jnp.maximum(forces, gap))


def examine(model: Model, reference: Reference, point: Point, tol: Array) -> Examination:
    """Both errors at a point."""
    at, hessian = model.evaluate(point.x), model.hessian(point.x, point.y)

    def measure(reference: Reference) -> tuple[Array, Sizes]:
        size, curvature = size_of_x(reference, at, hessian, point), None
        if model.constraints and not model.is_affine:
            size = handed_on(model, reference, at, point.x, size)
            curvature = model.curvature(point.x, irregular(size) * size)
        sizes = sizes_at(model, size, at, hessian, point.y, curvature)
        return error(model, at, point.y, sizes), sizes

    def attempt(
        carry: tuple[Array, Reference, Array, Sizes],
    ) -> tuple[Array, Reference, Array, Sizes]:
        count, current, *_ = carry
        found, sizes = measure(current)
        again = (count == 0) & (found > acceptable_error(tol))
        current = lax.cond(
            again, lambda: _resolved(model, current, at, hessian, point, sizes.x), lambda: current
        )
        return jnp.where(again, count + 1, 2), current, found, sizes

    if model.is_affine:
        found, sizes = measure(reference)
    else:
        # A loop, so that both attempts share their code.
        unknown = Sizes(point.x, point.x, point.y, point.y, at.objective)
        first = jnp.int32(0), reference, at.objective, unknown
        _, _, found, sizes = repeat(lambda carry: carry[0] < 2, attempt, first)
    absolute = gap = jnp.zeros_like(found)
    if found.dtype == np.float64:
        absolute, gap = absolute_error(model, at, point.y), jnp.abs(model.duality_gap(point))
    merit = at.objective + jnp.sum(jnp.abs(point.y * violation(model, at.rows)))
    flat = jnp.any((at.gradient == 0) & (hessian.row_norms() == 0))
    row_cost = max_abs(point.y * at.rows) / sizes.objective
    return Examination(found, absolute, gap, row_cost, flat, merit, at, sizes)


def _resolved(
    model: Model, reference: Reference, at: Evaluation, hessian: Matrix, point: Point, size: Array
) -> Reference:
    """The reference without the constant terms of equations that cannot be evaluated so finely.

    Terms that cancel inside a function, as in a fit to centred data, are seen in no derivative.
    """
    dx = model.clip(point.x + _PROBE * irregular(size) * size) - point.x

    def equations(share: Array) -> tuple[Array, Array]:
        x = point.x + share * dx
        return model.stationarity(x, point.y), model.values(x)[1]

    def is_noise(start: Array, residual: Array, probed: Array, matrix: Any) -> Array:
        # Richardson's extrapolation, or curvature would pass for noise.
        miss = 4 * (probed[0] - residual) - (probed[1] - residual) - matrix.times(dx)
        misses = jnp.abs(miss) > _MISSED * matrix.magnitudes().times(jnp.abs(dx))
        return misses & (jnp.abs(residual) <= _ROUNDOFFS * epsilon(dx) * start)

    forces, rows = lax.map(equations, jnp.array([0.5, 1.0], dx.dtype))
    forces = is_noise(reference.forces, at.stationarity(point.y), forces, hessian)
    rows = is_noise(reference.rows, at.rows, rows, at.jacobian)
    return replace(reference, forced=reference.forced & ~forces, offset=reference.offset & ~rows)
