"""Whether a point may be called solved, and whether it is better than the best so far."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.kkt.activity import activity
from jaxopt_degen.kkt.optimality import Examination, required
from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.kkt.scaling import GRADIENT, STALE
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.run import Assessment, Outcome, Run, Task
from jaxopt_degen.status import PROMISE, RUNNING
from jaxopt_degen.trees import epsilon, max_abs, select

# A step is fast if it leaves at most this share of the distance.
FAST = 0.25


def promising(task: Task) -> Array:
    """The distance at which the error is below `tol` even in stale units, if roundoff allows it."""
    tol = task.tol
    if task.warm_start is not None:  # Its units were chosen near the solution.
        return GRADIENT * tol
    return jnp.clip(PROMISE * GRADIENT * epsilon(tol), tol / STALE, GRADIENT * tol)


def near_enough(tol: Array) -> Array:
    """A distance or a violation below this is small, though it may not be small enough."""
    return jnp.maximum(jnp.sqrt(tol), Precision(epsilon(tol)).clear)


def is_misleading(distance: Array, error: Array, tol: Array) -> Array:
    """Whether a solver's units show a point as much nearer to a solution than it is."""
    understated = (distance <= GRADIENT * tol) | (error > STALE * distance)
    return (error > tol) & (distance <= near_enough(tol)) & understated


def is_better(task: Task, now: Progress, best: Progress) -> Array:
    """Of two feasible points far from a solution the lower, and otherwise the nearer."""
    near = near_enough(task.tol)
    feasible = (jnp.maximum(now.violation, best.violation) <= near) & task.model.is_minimization
    by_value = feasible & (jnp.minimum(now.distance, best.distance) > near)
    lower = now.value + now.price * (now.violation - best.violation) < best.value
    better = jnp.where(by_value, lower, now.distance < best.distance)
    return better & jnp.isfinite(now.distance)


def judged(
    task: Task, run: Run, shown: Progress, found: Examination, ending: Array
) -> tuple[Outcome, Assessment]:
    """The outcome and its assessment, once the point `shown` has been examined."""
    best, old, tol = run.outcome, run.assessment, task.tol
    stalled = run.state.progress.verdict != RUNNING
    left, credible = _way_left(task, run, found)
    left, credible = jnp.where(stalled, 0.0, left), credible | stalled
    # At the backward error of roundoff, no step can reduce an absolute one.
    absolute = jnp.maximum(found.absolute, found.gap / PROMISE)
    absolute = jnp.where(found.error > PROMISE * tol**2, absolute, 0.0)
    measure = jnp.maximum(jnp.maximum(found.error, absolute), left / PROMISE)
    roundoff = epsilon(tol) * (PROMISE * jnp.abs(found.merit) + tol * found.sizes.objective)
    descends = (found.merit + roundoff < old.last) & ((left > PROMISE * tol) | shown.shifted)
    descends &= ~stalled
    # Where the solution is not unique, x may drift without any effect on the objective.
    level = jnp.abs(found.merit - old.last) <= roundoff + epsilon(tol) * found.sizes.objective
    settled = (left <= jnp.sqrt(required(tol))) | (level & ~descends & task.model.is_minimization)
    settled &= credible & ~(descends & shown.shifted)
    acceptable = found.is_acceptable(tol) & settled & ~(run.underflowed & found.flat)
    lower = descends & (found.merit < old.merit)
    nearer = measure < old.measure
    best_far, far = best.error > near_enough(tol), found.error > near_enough(tol)
    better = jnp.where(
        old.acceptable,
        acceptable & (nearer | lower),
        acceptable | (nearer & ~(far & best_far)) | (ending & best_far),
    )
    rows = activity(task.model.is_equality, found.at.rows, shown.point.y, found.sizes, found.error)
    latest = replace(
        best,
        point=shown.point,
        value=shown.value,
        error=found.error,
        size=found.sizes.x,
        active=rows.active,
    )
    return select(better, latest, best), Assessment(
        measure=jnp.where(better, measure, old.measure),
        acceptable=acceptable | old.acceptable,
        merit=jnp.where(better, found.merit, old.merit),
        last=found.merit,
        stall=old.stall.after(jnp.where(acceptable, measure, jnp.inf), ~old.acceptable | lower),
    )


def _way_left(task: Task, run: Run, found: Examination) -> tuple[Array, Array]:
    """How far `x` has yet to go, relative to its size, and whether the last step can tell.

    A small backward error leaves an ill-conditioned solution far away. Usually the next step is
    the last one, shrunk as the distance was. But a step to the floor of a curved valley cuts the
    distance as a last step would, and only one from the floor shows the way along it. That step is
    asked for unless an absolute error rules out such a valley.
    """
    step, now = max_abs(run.step / found.sizes.x), run.state.progress
    cut = jnp.minimum(now.distance / run.last_distance, 1.0)
    wide = found.error.dtype == np.float64
    trusted = task.model.is_affine | (wide & (found.absolute <= PROMISE * required(task.tol)))
    from_floor = (run.last_distance <= promising(task)) | (cut > FAST)
    whole = step / jnp.where(now.step_length > 0, now.step_length, 1.0)
    left = jnp.where(trusted, jnp.where(cut > 0, cut, 0.0) * step, whole)
    return left, trusted | (from_floor & (now.kind != StepKind.REJECTED))
