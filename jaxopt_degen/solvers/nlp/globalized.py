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
from jaxopt_degen.solvers.nlp.endgame import Endgame
from jaxopt_degen.solvers.nlp.iterate import (
    Iterate,
    distance,
    infeasibility,
    report,
    tight_slack,
)
from jaxopt_degen.solvers.nlp.line_search import Filter, search
from jaxopt_degen.solvers.nlp.recovery import Symptoms, recover
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.nlp.start import inside, survey
from jaxopt_degen.solvers.nlp.state import Pace, State, Steps, Trouble
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import all_finite, epsilon, max_abs, select

# A step is a setback if it is this short, or if x stands still and the distance does not fall by
# the second factor.
_CRAWL = 1e-4
_GAIN = 0.9

# So is one that doubles multipliers beyond this size and leaves the violation much as it was.
_STRAINED = 1e3

# And one that the search cuts to this share of its first trial, and that leaves a real violation
# within this share of what it was. The filter can accept such steps for ever.
_CUT = 1e-2

# The problem is unbounded once the objective has fallen to this many times its first size,
# if it has a feasible point. Beyond it, float64 can no longer add 1 to x.
_UNBOUNDED = 1e15


def init(steps: Steps, model: Model, warm_start: Point | None) -> State:
    """A warm start begins in the endgame, with a cold start from the same `x` as its anchor."""
    problem, x, at, warm = survey(model, warm_start, steps.margin)
    cold, pace = steps.begin(problem, x, at)
    trusted = jnp.bool_(False) if warm is None else jnp.isfinite(distance(problem, warm))
    iterate = cold if warm is None else select(trusted, warm, cold)
    zero = jnp.zeros_like(at.objective)
    first = report(problem, iterate, StepKind.NONE, zero)
    scale = jnp.sum(jnp.abs(infeasibility(problem, at.rows, cold.slack)))
    depth = min(_UNBOUNDED, epsilon(x) ** -1.5) * jnp.maximum(1.0, jnp.abs(at.objective))
    return State(
        problem.scaling,
        iterate,
        pace,
        Filter.empty(jnp.maximum(1.0, scale)),
        Restoration(zero, zero),
        Endgame.start(cold, first.distance, trusted),
        Trouble(jnp.int32(0), jnp.int32(0), jnp.bool_(False), jnp.bool_(False), first, -depth),
        first,
    )


def step(steps: Steps, model: Model, state: State, tol: Array) -> State:
    problem, left, before = Scaled(model, state.scaling), state.iterate, state.progress.distance
    escaping = state.trouble.escaping
    unit = state.endgame.wanted(before) & ~state.restoration.on & ~escaping

    proposal = steps.propose(problem, state, unit, tol)
    found = search(problem, left, proposal.path, state.filter, state.restoration.penalty, unit)
    start = inside(model, model.x0, steps.margin)
    refuge = jnp.where(state.trouble.diverged, start, probe(model, left.x))
    found = replace(found, x=jnp.where(escaping, refuge, found.x))
    at = problem.evaluate(found.x)
    reached, length = proposal.arrive(found, at)
    reached = replace(reached, slack=jnp.where(unit, tight_slack(problem, at.rows), reached.slack))

    now = distance(problem, reached)
    endgame = state.endgame.after(unit, left, before, now)
    undone = (unit & ~endgame.on) | ~jnp.isfinite(now)
    shift = jnp.where(proposal.shift > 0, proposal.shift, state.pace.shift)
    # The endgame leaves the pace as it was at the anchor.
    pace = select(unit, state.pace, Pace(proposal.path.mu, shift, length))

    still = max_abs((found.x - left.x) / left.size) < epsilon(now) ** 0.5
    setback = (found.length < _CRAWL) | (still & (now > _GAIN * before)) | undone
    setback |= _strains(model, left, reached, found.length / proposal.path.longest, tol)
    setbacks = jnp.where(setback, state.trouble.setbacks + 1, 0)
    trouble = replace(state.trouble, setbacks=jnp.where(unit, state.trouble.setbacks, setbacks))

    def earlier() -> Iterate:
        anchor = select(state.endgame.on, state.endgame.anchor, left)
        # Multipliers that are not unique can drift to where they make the Hessian indefinite. If
        # that may be why the endgame failed, those of the equalities are estimated afresh.
        drifted = unit & (proposal.shift > 0) & ~problem.paired
        return replace(anchor, y=jnp.where(drifted, 0.0, anchor.y))

    state = replace(
        state,
        iterate=lax.cond(undone, earlier, lambda: reached),
        pace=pace,
        filter=found.filter,
        endgame=endgame,
        trouble=trouble,
    )

    diverged = state.iterate.at.objective < trouble.unbounded_below
    troubled = ~unit & (setback | state.restoration.on | escaping | diverged)
    broken = ~all_finite(proposal.path.direction.dx) | ~jnp.isfinite(now)
    symptoms = Symptoms(~found.accepted, broken & ~escaping, proposal.shift > 0)
    state, verdict = lax.cond(
        troubled,
        lambda: recover(steps, problem, state, symptoms, tol),
        lambda: (state, jnp.int32(RUNNING)),
    )

    kind = jnp.where(undone | ~found.accepted, jnp.int32(StepKind.REJECTED), proposal.kind)
    kind = jnp.where(escaping & ~undone, jnp.int32(StepKind.ESCAPE), kind)
    progress = report(problem, state.iterate, kind, found.length)
    far = state.trouble.witness
    shown = replace(progress, point=far.point, value=far.value, error=far.error)
    progress = select(verdict == Status.UNBOUNDED, shown, progress)
    return replace(state, progress=replace(progress, verdict=verdict))


def _strains(model: Model, left: Iterate, reached: Iterate, share: Array, tol: Array) -> Array:
    """Whether the constraints do not yield, while multipliers diverge or the step is cut short."""
    before, now = (max_abs(violation(model, iterate.at.rows)) for iterate in (left, reached))
    grown = reached.dual_size > jnp.maximum(2 * left.dual_size, _STRAINED)
    crawls = (share < _CUT) & (now > jnp.maximum((1 - _CUT) * before, jnp.sqrt(tol)))
    return (grown & (now > _GAIN * before)) | crawls
