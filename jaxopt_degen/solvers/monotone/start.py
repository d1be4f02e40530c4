"""Starting points with positive slacks and multipliers whose products are nearly equal."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.model import Evaluation, Point
from jaxopt_degen.solvers.monotone.direction import linearize
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.trees import epsilon

# Mehrotra's factor on the most negative slack or multiplier.
_OVERSHOOT = 1.5

# No slack or multiplier is shifted by less, in equilibrated units: a start that is too small
# costs many short steps, and one that is too large only a few long ones.
_LEAST_SHIFT = 1e-2

# The products of a start lie within this factor of each other.
_SPREAD = 10.0


def plain_start(problem: PhaseProblem, x: Array, rows: Array, size: Array | float = 1.0) -> Iterate:
    """Slacks of at least `size`, and products of its square. `x` and `rows` are the user's."""
    slack = jnp.maximum(jnp.abs(problem.rows(rows)), size)
    y = size * size / slack
    return Iterate(
        x / problem.scaling.columns, *(jnp.where(problem.paired, v, 0.0) for v in (y, slack))
    )


def mehrotra_start(problem: PhaseProblem, plain: Iterate, at: Evaluation) -> Iterate:
    """A full Newton step from `plain`, with its slacks and multipliers then shifted to be positive.

    Mehrotra starts from a least-squares point. A Newton step is one too, but with weights that
    keep a far bound from pulling `x` to itself.
    """
    newton = linearize(problem, plain, problem.residual_at(plain, at), at)
    full = plain.moved(newton.direction(-plain.products), 1.0)

    def shifted(values: Array) -> Array:
        shift = jnp.maximum(-_OVERSHOOT * problem.least(values), _LEAST_SHIFT)
        return jnp.where(problem.paired, values + shift, 1.0)

    slack, y = shifted(full.slack), shifted(full.y)
    products = jnp.where(problem.paired, slack * y, 1.0)
    typical = jnp.exp(problem.mean(jnp.log(products)))
    # Raise the smaller partner of a product that is too small, and lower it in one too large.
    factor = jnp.clip(products, typical, _SPREAD * typical) / products
    slack, y = jnp.where(slack < y, factor * slack, slack), jnp.where(slack < y, y, factor * y)
    return Iterate(
        full.x, jnp.where(problem.paired, y, full.y), jnp.where(problem.paired, slack, 0.0)
    )


def recentred(problem: PhaseProblem, point: Point, at: Evaluation, distance: Array) -> Iterate:
    """A warm start moved onto the central path, by about its `distance` from a solution."""
    point = problem.scaled.from_user(point)
    # This leaves room for rows to change sides, and no product at 0.
    room = jnp.maximum(distance, Precision(epsilon(distance)).roundoff)
    room *= jnp.sqrt(problem.scaling.sizes.rows * problem.scaling.sizes.y)
    # The pair with the difference that the start has, and a product of room squared.
    difference = -problem.rows(at.rows) - point.y
    larger = (jnp.abs(difference) + jnp.hypot(difference, 2 * room)) / 2
    smaller = room * room / larger
    slack = jnp.where(problem.paired, jnp.where(difference > 0, larger, smaller), 0.0)
    y = jnp.where(problem.paired, jnp.where(difference > 0, smaller, larger), point.y)
    if problem.is_affine or not at.jacobian.bounds:
        return Iterate(point.x, y, slack)
    _, slacks = at.jacobian.split(jnp.where(problem.paired, slack, jnp.inf))
    columns = problem.scaling.columns
    x = problem.model.inside(columns * point.x, columns * jnp.minimum(slacks[0], slacks[-1]))
    return with_true_bounds(problem, Iterate(x / columns, y, slack), problem.model.values(x)[1])


def with_true_bounds(problem: PhaseProblem, iterate: Iterate, rows: Array) -> Iterate:
    """Give each bound its true slack at the same product. Being linear, it then stays true.

    That is what keeps `x` within its bounds, outside which the functions may be undefined.
    """
    exact = problem.paired & problem.model.is_bound & (rows < 0)
    slack = jnp.where(exact, -problem.rows(rows), iterate.slack)
    y = jnp.where(exact, iterate.products / jnp.where(exact, slack, 1.0), iterate.y)
    return Iterate(iterate.x, y, slack)
