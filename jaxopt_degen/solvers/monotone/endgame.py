"""The active-set endgame, for where path following is slow or has nothing to start from.

Without a strictly complementary solution, some slack and its multiplier both fall like the root of
mu, and each step only halves the error. Unit steps of `active_set` then take over, as they do from
a warm start. They leave the path's own iterate alone, so after a wrong guess it goes on from there.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.model import Point
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.solvers.papers.interior_point import CHI
from jaxopt_degen.solvers.safeguards.watchdog import Watchdog
from jaxopt_degen.trees import max_abs

# A pair is ambiguous if its smaller partner is this share of the root of mu. A lopsided pair
# keeps a smaller share for ever, so the share falls with a small power of mu.
_AMBIGUOUS, _AMBIGUOUS_POWER = 0.3, 1 / 16

# The endgame is tried once such pairs are this small. Regular problems pass through larger ones,
# and in a batch every lane pays for an attempt.
FIRST_GATE = 2e-4

# One step that does not gain may be the jump of multipliers that the next one needs.
GRACE = 1

# An affine problem is its own linearization, so stabilization is the only error of its step.
_AFFINE_SHARE = 1e-3


def along_path(
    watchdog: Watchdog, problem: PhaseProblem, iterate: Iterate, residual: Array, distance: Array
) -> Watchdog:
    """Begin an attempt if the path has reached ambiguous pairs."""
    if problem.is_linear_program:  # If it has a solution, it has a strictly complementary one.
        return Watchdog.start(jnp.bool_(False), watchdog.gate, distance)
    smaller = max_abs(jnp.minimum(iterate.slack, jnp.where(problem.paired, iterate.y, 0.0)))
    mu = problem.gap(iterate)
    ambiguous = smaller > jnp.minimum(_AMBIGUOUS, mu**_AMBIGUOUS_POWER) * jnp.sqrt(mu)
    near = jnp.maximum(smaller, residual) < watchdog.gate
    on = ambiguous & near & ~problem.finding_ray & ~problem.restoring
    return Watchdog.start(on, jnp.where(on, smaller, watchdog.gate), distance)


def unit_step(problem: PhaseProblem, point: Point, distance: Array) -> Point:
    """The step of `active_set` from a point at this distance, in the user's units."""
    model, scaled = problem.model, problem.scaled
    here, at = scaled.from_user(point), problem.scaling.apply(model.evaluate(point.x))
    delta = CHI * distance * (_AFFINE_SHARE if problem.is_affine else 1.0)
    subproblem = active_set.subproblem_at(scaled, problem.hessian(point), at, here, delta)
    # The solution need not be unique here, so x is stabilized like the multipliers.
    subproblem = replace(subproblem, base=delta)
    rounds, method = active_set.LOCAL_ROUNDS, model.factorization
    last = active_set.solve(subproblem, scaled.sizes, delta / CHI, rounds, delta, method)
    return problem.scaling.to_user(
        scaled.clip(here.x + last.dx), subproblem.multipliers(last.estimate)
    )
