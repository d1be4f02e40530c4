"""The global phase that both solvers share. Each supplies its own Newton step.

A step is in one of three modes: a filter line search, restoration when that finds nothing, and the
endgame's unit steps near a solution. All three take one Hessian and one evaluation.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled, probe
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.nlp.iterate import (
    Iterate,
    distance,
    infeasibility,
    report,
    tight_slack,
)
from jaxopt_degen.solvers.nlp.line_search import Filter, search
from jaxopt_degen.solvers.nlp.recovery import StepFailure, recover
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.nlp.start import initial_points, inside
from jaxopt_degen.solvers.nlp.state import Recovery, State, StepParameters, Steps
from jaxopt_degen.solvers.nlp.watchdog import Watchdog
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import all_finite, epsilon, max_abs, select

# A step makes no progress if it is this short, or if x stands still and the distance does not
# fall by the second factor.
_CRAWL = 1e-4
_GAIN = 0.9

# Nor does one that doubles multipliers beyond this size and leaves the violation much as it was.
_LARGE_MULTIPLIER = 1e3

# Nor one that the search cuts to this share of its first trial, and that leaves a real violation
# within this share of what it was. The filter can accept such steps for ever.
_CUT = 1e-2

# The problem is unbounded once the objective has fallen to this many times its first size,
# if it has a feasible point. Beyond it, float64 can no longer add 1 to x.
_UNBOUNDED = 1e15


def init(steps: Steps, model: Model, warm_start: Point | None) -> State:
    """A warm start begins in the endgame, with a cold start from the same `x` as its anchor."""
    problem, x, at, warm = initial_points(model, warm_start, steps.margin)
    cold, parameters = steps.begin(problem, x, at)
    trusted = jnp.bool_(False) if warm is None else jnp.isfinite(distance(problem, warm))
    iterate = cold if warm is None else select(trusted, warm, cold)
    zero = jnp.zeros_like(at.objective)
    first = report(problem, iterate, StepKind.NONE, zero)
    scale = jnp.sum(jnp.abs(infeasibility(problem, at.rows, cold.slack)))
    depth = min(_UNBOUNDED, epsilon(x) ** -1.5) * jnp.maximum(1.0, jnp.abs(at.objective))
    return State(
        problem.scaling,
        iterate,
        parameters,
        Filter.empty(jnp.maximum(1.0, scale)),
        Restoration(zero, zero),
        Watchdog.start(cold, first.distance, trusted),
        Recovery(jnp.int32(0), jnp.int32(0), jnp.bool_(False), jnp.bool_(False), first, -depth),
        first,
    )


def step(steps: Steps, model: Model, state: State, tol: Array) -> State:
    problem, left, before = Scaled(model, state.scaling), state.iterate, state.progress.distance
    escaping = state.recovery.escaping
    unit = state.watchdog.wanted(before) & ~state.restoration.on & ~escaping

    proposal = steps.propose(problem, state, unit, tol)
    found = search(problem, left, proposal.path, state.filter, state.restoration.penalty, unit)
    start = inside(model, model.x0, steps.margin)
    restart = jnp.where(state.recovery.diverged, start, probe(model, left.x))
    found = replace(found, x=jnp.where(escaping, restart, found.x))
    at = problem.evaluate(found.x)
    reached, length = proposal.arrive(found, at)
    reached = replace(reached, slack=jnp.where(unit, tight_slack(problem, at.rows), reached.slack))

    now = distance(problem, reached)
    watchdog = state.watchdog.after(unit, left, before, now)
    undone = (unit & ~watchdog.on) | ~jnp.isfinite(now)
    shift = jnp.where(proposal.shift > 0, proposal.shift, state.parameters.shift)
    # The endgame leaves the parameters as they were at the anchor.
    parameters = select(unit, state.parameters, StepParameters(proposal.path.mu, shift, length))

    still = max_abs((found.x - left.x) / left.size) < epsilon(now) ** 0.5
    no_progress = (found.length < _CRAWL) | (still & (now > _GAIN * before)) | undone
    no_progress |= _is_jammed(model, left, reached, found.length / proposal.path.longest, tol)
    idle_steps = jnp.where(no_progress, state.recovery.idle_steps + 1, 0)
    recovery = replace(
        state.recovery, idle_steps=jnp.where(unit, state.recovery.idle_steps, idle_steps)
    )

    def earlier() -> Iterate:
        anchor = select(state.watchdog.on, state.watchdog.anchor, left)
        # Multipliers that are not unique can drift to where they make the Hessian indefinite. If
        # that may be why the endgame failed, those of the equalities are estimated afresh.
        drifted = unit & (proposal.shift > 0) & ~problem.paired
        return replace(anchor, y=jnp.where(drifted, 0.0, anchor.y))

    state = replace(
        state,
        iterate=lax.cond(undone, earlier, lambda: reached),
        parameters=parameters,
        filter=found.filter,
        watchdog=watchdog,
        recovery=recovery,
    )

    diverged = state.iterate.at.objective < recovery.unbounded_below
    needs_recovery = ~unit & (no_progress | state.restoration.on | escaping | diverged)
    broken = ~all_finite(proposal.path.direction.dx) | ~jnp.isfinite(now)
    failure = StepFailure(~found.accepted, broken & ~escaping, proposal.shift > 0)
    state, verdict = lax.cond(
        needs_recovery,
        lambda: recover(steps, problem, state, failure, tol),
        lambda: (state, jnp.int32(RUNNING)),
    )

    kind = jnp.where(undone | ~found.accepted, jnp.int32(StepKind.REJECTED), proposal.kind)
    kind = jnp.where(escaping & ~undone, jnp.int32(StepKind.ESCAPE), kind)
    progress = report(problem, state.iterate, kind, found.length)
    far = state.recovery.witness
    shown = replace(progress, point=far.point, value=far.value, error=far.error)
    progress = select(verdict == Status.UNBOUNDED, shown, progress)
    return replace(state, progress=replace(progress, verdict=verdict))


def _is_jammed(model: Model, left: Iterate, reached: Iterate, share: Array, tol: Array) -> Array:
    """Whether the constraints do not yield, while multipliers diverge or the step is cut short."""
    before, now = (max_abs(violation(model, iterate.at.rows)) for iterate in (left, reached))
    grown = reached.dual_size > jnp.maximum(2 * left.dual_size, _LARGE_MULTIPLIER)
    crawls = (share < _CUT) & (now > jnp.maximum((1 - _CUT) * before, jnp.sqrt(tol)))
    return (grown & (now > _GAIN * before)) | crawls
