"""A primal-dual point of a scaled nonlinear program, and a direction away from it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import natural_residual
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.model import Evaluation, Point
from jaxopt_degen.solvers.base import Progress, observe
from jaxopt_degen.trees import max_abs, record, traced_once


@record
class Iterate:
    """Unknowns, multipliers and slacks, with the evaluation at `x`.

    An inequality reads `row + slack = 0`. Other rows have a slack of 1, which is never used.
    """

    x: Array
    y: Array
    slack: Array
    at: Evaluation

    @property
    def dual_size(self) -> Array:
        """The length against which a change of the multipliers is large or small."""
        return jnp.maximum(1.0, max_abs(self.y))

    @property
    def point(self) -> Point:
        return Point(self.x, self.y)


@record
class Direction:
    """A change of an iterate."""

    dx: Array
    dy: Array
    ds: Array


@traced_once
def infeasibility(problem: Scaled, rows: Array, slack: Array) -> Array:
    """The residuals of the equalities and of `row + slack = 0`."""
    return jnp.where(problem.paired, rows + slack, jnp.where(problem.present, rows, 0.0))


def tight_slack(problem: Scaled, rows: Array) -> Array:
    """The slacks that leave the least infeasibility."""
    return jnp.where(problem.paired, jnp.maximum(-rows, 0.0), 1.0)


def centred(problem: Scaled, iterate: Iterate, room: Array) -> Iterate:
    """The iterate with no product of a slack and its multiplier below `room^2`, in their sizes."""
    sizes, paired = problem.sizes, problem.paired
    slack, y = iterate.slack / sizes.rows, iterate.y / sizes.y
    slack = jnp.maximum(slack, room * (room / jnp.maximum(y, room)))
    y = jnp.maximum(y, room * (room / jnp.maximum(slack, room)))
    return replace(
        iterate,
        y=jnp.where(paired, y * sizes.y, iterate.y),
        slack=jnp.where(paired, slack * sizes.rows, 1.0),
    )


def best_dual_length(at: Evaluation, y: Array, dy: Array) -> Array:
    """The step along `dy`, between 0 and 1, that best satisfies stationarity.

    A shift of the Hessian leaks into `dy`, and larger multipliers then call for a larger shift.
    This length breaks that circle.
    """
    change = at.jacobian.transpose_times(dy)
    best = -jnp.sum(change * at.stationarity(y)) / jnp.sum(change**2)
    return jnp.where(best > 0, jnp.minimum(best, 1.0), 0.0)


def distance(problem: Scaled, iterate: Iterate) -> Array:
    """An estimate of the distance to the solutions, or infinity if anything is not finite.

    It is (3.8) of Vicente and Wright in the infinity norm, with the slacks eliminated.
    """
    return natural_residual(problem.model, iterate.at, iterate.y, problem.sizes)


def report(problem: Scaled, iterate: Iterate, kind: Array | int, length: Array) -> Progress:
    """What the loop needs to know about an iterate that a step of this kind and length reached."""
    progress = observe(problem.model, problem.scaling, iterate.point, iterate.at)
    return replace(progress, kind=jnp.int32(kind), step_length=length)
