"""The active-set endgame, for where path following is slow or has nothing to start from.

Without a strictly complementary solution, some slack and its multiplier both fall like the root of
mu, and each step only halves the error. Unit steps of `active_set` then take over, as they do from
a warm start. They leave the path's own iterate alone, so after a wrong guess it goes on from there.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.model import Evaluation, Point
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.solvers.papers.interior_point import CHI
from jaxopt_degen.trees import max_abs, record

# A pair is ambiguous if its smaller partner is this share of the root of mu.
_AMBIGUOUS = 0.3

# The endgame is tried once such pairs are this small, and after a failure this much smaller again.
# Regular problems pass through larger ones, and in a batch every lane pays for an attempt.
_FIRST_GATE = 2e-4
_GATE_DECAY = 1e-2

# A step gains if it cuts the least distance so far by this factor. One that does not may be the
# jump of multipliers that the next one needs; a second in a row ends the attempt.
_GAIN = 0.3
_GRACE = 1

# An affine problem is its own linearization, so stabilization is the only error of its step.
_AFFINE_SHARE = 1e-3


@record
class Finish:
    """
    Attributes:
        on: Whether the next step is the endgame's.
        least: The least distance of this attempt.
        misses: Steps in a row that did not gain.
    """

    on: Array
    gate: Array
    least: Array
    misses: Array

    @staticmethod
    def start(on: Array, distance: Array) -> "Finish":
        return Finish(on, jnp.full_like(distance, _FIRST_GATE), distance, jnp.int32(0))

    def along_path(
        self, problem: PhaseProblem, iterate: Iterate, residual: Array, distance: Array
    ) -> "Finish":
        """Begin an attempt if the path has reached ambiguous pairs."""
        smaller = max_abs(jnp.minimum(iterate.slack, jnp.where(problem.paired, iterate.y, 0.0)))
        ambiguous = smaller > _AMBIGUOUS * jnp.sqrt(problem.gap(iterate))
        near = jnp.maximum(smaller, residual) < self.gate
        on = ambiguous & near & ~problem.finding_ray & ~problem.restoring
        return Finish(on, jnp.where(on, _GATE_DECAY * smaller, self.gate), distance, jnp.int32(0))

    def after_step(self, distance: Array) -> "Finish":
        misses = jnp.where(distance < _GAIN * self.least, 0, self.misses + 1)
        on = jnp.isfinite(distance) & (misses <= _GRACE)
        return replace(self, on=on, least=jnp.minimum(self.least, distance), misses=misses)


def unit_step(problem: PhaseProblem, point: Point, at: Evaluation, distance: Array) -> Point:
    """The step of `active_set` from a point with this natural residual, in the user's units."""
    model, here = problem.model, problem.from_user(point)
    delta = CHI * distance * (_AFFINE_SHARE if problem.is_affine else 1.0)
    scaled = Evaluation(
        at.objective, problem.force(at.gradient), problem.rows(at.rows), problem.jacobian(at)
    )
    subproblem = active_set.subproblem_at(
        model, problem.hessian(point), scaled, here, problem.paired, delta
    )
    # The solution need not be unique here, so x is stabilized like the multipliers.
    subproblem = replace(subproblem, base=delta)
    method = Method.DEFINITE if model.is_minimization else Method.PIVOTED
    last = active_set.solve(subproblem, delta / CHI, active_set.LOCAL_ROUNDS, delta, method)
    reached = problem.to_user(
        Iterate(here.x + last.dx, subproblem.multipliers(last.estimate), here.y)
    )
    return Point(model.clip(reached.x), reached.y)
