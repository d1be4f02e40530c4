"""Whether a point may be called solved, and whether it is better than the best so far."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.activity import activity
from jaxopt_degen.kkt.optimality import Examination, required
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.run import Outcome, Run, Standing, Task
from jaxopt_degen.status import PROMISE, RUNNING
from jaxopt_degen.trees import epsilon, max_abs, select


def near_enough(tol: Array) -> Array:
    """A distance or a violation below this is small, though it may not be small enough."""
    return jnp.maximum(jnp.sqrt(tol), epsilon(tol) ** 0.25)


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
) -> tuple[Outcome, Standing]:
    """The outcome and its standing, once the point `shown` has been examined."""
    best, old, tol = run.outcome, run.standing, task.tol
    # A small backward error leaves an ill-conditioned solution far away. The steps show how far.
    stalled = run.state.progress.verdict != RUNNING
    left = jnp.where(stalled, 0.0, max_abs(run.remaining / found.sizes.x))
    # At the backward error of roundoff, no step can reduce an absolute one.
    absolute = jnp.maximum(found.absolute, found.gap / PROMISE)
    absolute = jnp.where(found.error > PROMISE * tol**2, absolute, 0.0)
    measure = jnp.maximum(jnp.maximum(found.error, absolute), left / PROMISE)
    roundoff = epsilon(tol) * (PROMISE * jnp.abs(found.merit) + tol * found.sizes.objective)
    descends = (found.merit + roundoff < old.last) & ((left > PROMISE * tol) | shown.shifted)
    descends &= ~stalled
    # Where the solution is not unique, x may drift without any effect on the objective.
    level = jnp.abs(found.merit - old.last) <= roundoff + epsilon(tol) * found.sizes.objective
    settled = (left <= jnp.sqrt(required(tol))) | (level & task.model.is_minimization)
    settled &= ~(descends & shown.shifted)
    acceptable = found.is_acceptable(tol) & settled & ~(run.faded & found.flat)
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
    return select(better, latest, best), Standing(
        measure=jnp.where(better, measure, old.measure),
        acceptable=acceptable | old.acceptable,
        merit=jnp.where(better, found.merit, old.merit),
        last=found.merit,
        stall=old.stall.after(jnp.where(acceptable, measure, jnp.inf), ~old.acceptable | descends),
    )
