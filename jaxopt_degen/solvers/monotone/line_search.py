"""Backtracking, for a model whose residual along a direction has no closed form."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import SOLVE_ROUNDOFFS
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, Residual
from jaxopt_degen.trees import all_finite, epsilon, max_abs, record, select

# Armijo's share of the decrease in the residual that the linear model predicts.
_ARMIJO = 0.05

# A slack or multiplier absorbs a residual of up to this share of itself, and so stays centred.
_ABSORBED = 0.5


@record
class Trial:
    """What the conditions on a step need to know about the point where it ends.

    Attributes:
        gap: The papers' mu.
        least_product: Infinite if there are no pairs.
        residual: The larger norm of its two parts, or 0 if that is roundoff.
        descends: Whether it is a good step for Newton's method on the residual alone.
    """

    length: Array
    end: Iterate
    gap: Array
    least_product: Array
    residual: Array
    descends: Array


def backtrack(
    newton: Linearization,
    direction: Iterate,
    accepts: Callable[[Trial], Array],
    first: Array,
    factor: float,
    shortest: float,
    absorb: bool = False,
) -> Trial:
    """The first accepted trial of lengths `first * factor**k`. Its length is 0 if there is none.

    With `absorb`, each trial point's slacks and multipliers take up what they can of its residual.
    """

    def attempt(carry: tuple[Array, Trial, Array]) -> tuple[Array, Trial, Array]:
        trial, defined = _try(newton, direction, carry[0], absorb)
        return factor * carry[0], trial, defined & accepts(trial)

    zero, no = jnp.zeros_like(first), jnp.bool_(False)
    none = Trial(zero, newton.iterate, zero, zero, zero, no)
    _, trial, found = lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] >= shortest),
        attempt,
        (first, none, no),
    )
    return select(found, trial, none)


def _try(
    newton: Linearization, direction: Iterate, length: Array, absorb: bool
) -> tuple[Trial, Array]:
    """The trial, and whether its pairs are positive and its functions finite."""
    problem, before = newton.problem, newton.residual
    iterate = newton.iterate.moved(direction, length)
    point = problem.to_user(iterate)
    objective, rows = problem.model.values(point.x)
    after = problem.residual(
        iterate, problem.model.stationarity(point.x, point.y, problem.operator_weight), rows
    )
    if absorb:
        iterate, after = _absorbed(newton, iterate, after)
    size = 1 + max_abs(newton.iterate.x) + max_abs(newton.iterate.y)
    negligible = after.larger_norm <= SOLVE_ROUNDOFFS * epsilon(size) * size

    # Where a monotone operator is flat no step cuts the residual, but one that has not turned it
    # round has not passed the solution.
    agrees = jnp.sum(after.dual * before.dual) + jnp.sum(after.primal * before.primal) > 0
    allowed = jnp.where(agrees, 1.0, 1 - _ARMIJO * length) * before.norm
    trial = Trial(
        length=length,
        end=iterate,
        gap=problem.gap(iterate),
        least_product=problem.least(iterate.products),
        residual=jnp.where(negligible, 0.0, after.larger_norm),
        descends=negligible | (after.norm <= allowed),
    )
    positive = problem.least(jnp.minimum(iterate.slack, iterate.y)) > 0
    return trial, positive & all_finite(objective, after.dual, after.primal)


def _absorbed(
    newton: Linearization, iterate: Iterate, residual: Residual
) -> tuple[Iterate, Residual]:
    """Let the larger partner of each pair follow the functions, and not their linear model.

    The slack of an inactive row and the multiplier of an active bound each appear in one equation.
    Left to the linear model, curvature there would shorten steps to no purpose.
    """
    problem, jacobian = newton.problem, newton.system.jacobian
    inactive = problem.paired & (iterate.slack > iterate.y) & ~problem.model.is_bound
    room = jnp.where(inactive, _ABSORBED * iterate.slack, 0.0)
    dslack = jnp.clip(-residual.primal, -room, room)

    active = problem.paired & (iterate.y > iterate.slack)
    general, rooms = jacobian.split(jnp.where(active, _ABSORBED * iterate.y, 0.0))
    dual, blocks = residual.dual, [jnp.zeros_like(general)]
    for sign, room in zip(jacobian.bounds, rooms, strict=True):
        blocks.append(jnp.clip(-sign * dual, -room, room))
        dual = dual + sign * blocks[-1]
    moved = Iterate(iterate.x, iterate.y + jnp.concatenate(blocks), iterate.slack + dslack)
    return moved, Residual(dual, residual.primal + dslack)
