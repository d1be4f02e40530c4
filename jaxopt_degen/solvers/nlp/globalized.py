"""The global phase that both solvers share. Each supplies its own Newton step.

A step is in one of three modes: a filter line search, restoration when that finds nothing, and the
endgame's unit steps near a solution. All three take one Hessian and one evaluation.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled, Scaling
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Hessian, Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.problems.qp import LP, QP
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.nlp.iterate import (
    Iterate,
    centred,
    distance,
    infeasibility,
    report,
    tight_slack,
)
from jaxopt_degen.solvers.nlp.line_search import Filter, search
from jaxopt_degen.solvers.nlp.quasi_newton import Secants
from jaxopt_degen.solvers.nlp.recovery import StepFailure, has_diverged, recover
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.nlp.start import initial_points
from jaxopt_degen.solvers.nlp.state import Recovery, Start, State, StepParameters, Steps
from jaxopt_degen.solvers.safeguards.stall import GAIN, Stall
from jaxopt_degen.solvers.safeguards.watchdog import Watchdog
from jaxopt_degen.status import PROMISE, RUNNING, Status
from jaxopt_degen.trees import all_finite, epsilon, max_abs, select

# A step makes no progress if it is this short.
_CRAWL = 1e-4

# Nor does one that doubles multipliers beyond this size and leaves the violation much as it was.
_LARGE_MULTIPLIER = 1e3

# Nor one that the search cuts to this share of its first trial, and that leaves a real violation
# within this share of what it was. The filter can accept such steps for ever. With large
# multipliers, a cut to the root of this share is enough.
_CUT = 1e-2

# Unit steps begin at this distance: from here they converge on most problems, and a failure costs
# little. So many of them in a row may fail to gain, as when the active rows change.
_FIRST_GATE = 0.1
_GRACE = 4


class NLPSolver(Solver):
    """What `InteriorPoint` and `StabilizedSQP` have in common."""

    globalize: bool

    _takes = (NLP, QP, LP)

    @property
    def _rescales(self) -> bool:
        return self.globalize

    def _prepared(self, model: Model) -> Model:
        return model if self.globalize else model.with_hessian()

    def _rescaled(self, model: Model, state: State, scaling: Scaling) -> State:
        problem, change = Scaled(model, scaling, state.paired), scaling.over(state.scaling)
        old = state.iterate
        point, slack = (
            change.from_user(old.point),
            jnp.where(state.paired, change.rows * old.slack, 1.0),
        )
        iterate = Iterate(point.x, point.y, slack, change.apply(old.at))
        progress = report(problem, iterate, state.progress.kind, state.progress.step_length)
        # Unit steps leave slacks and multipliers of 0, from which no line search can go on.
        room = jnp.minimum(progress.distance, _FIRST_GATE)
        anchor = centred(problem, iterate, room)
        # The multipliers of restoration belong to its own weights on the rows.
        restoring, zero = state.restoration.on, jnp.zeros_like(progress.distance)
        iterate = replace(
            iterate, y=jnp.where(restoring, jnp.where(state.paired, old.y, 0.0), iterate.y)
        )
        mu = jnp.where(restoring, 1.0, change.objective) * state.parameters.mu
        mu = jnp.where(state.watchdog.on, jnp.minimum(mu, room**2), mu)
        return replace(
            state,
            scaling=scaling,
            anchor=anchor,
            iterate=iterate,
            parameters=replace(state.parameters, mu=mu, shift=zero),
            filter=_empty_filter(problem, anchor),
            restoration=Restoration(zero, zero),
            watchdog=Watchdog.start(state.watchdog.on, state.start.gate, progress.distance),
            recovery=replace(state.recovery, stall=Stall.start(progress.distance)),
            progress=progress,
            secants=state.secants and state.secants.rescaled(change),
        )


def _empty_filter(problem: Scaled, iterate: Iterate) -> Filter:
    scale = jnp.sum(jnp.abs(infeasibility(problem, iterate.at.rows, iterate.slack)))
    return Filter.empty(jnp.maximum(1.0, scale))


def init(
    steps: Steps, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
) -> State:
    """A warm start begins in the endgame. Its anchor is a cold start from its `x`, unless near."""
    problem, x, at, warm = initial_points(model, reference, hessian, warm_start, steps.margin)
    cold, parameters = steps.begin(problem, x, at)
    trusted, iterate, anchor = jnp.bool_(False), cold, cold
    if warm is not None and warm_start is not None:
        # Multipliers that are all NaN ask for a cold start.
        away = distance(problem, warm)
        trusted = jnp.isfinite(away) & ((warm.y.size == 0) | jnp.any(~jnp.isnan(warm_start.y)))
        iterate, near = select(trusted, warm, cold), trusted & (away < _FIRST_GATE)
        anchor, parameters = select(near, steps.resume(problem, warm, cold), (cold, parameters))
    zero, no, scaling = jnp.zeros_like(at.objective), jnp.bool_(False), problem.scaling
    first = report(problem, iterate, StepKind.NONE, zero)
    objective = jnp.maximum(1.0, jnp.abs(at.objective)) / scaling.objective
    gate = zero + _FIRST_GATE * steps.gate_share(problem)
    # Where a warm start's active rows change, its multipliers jump by as much as their own size.
    watchdog = Watchdog.start(trusted, gate, first.distance)
    watchdog = replace(watchdog, entry=first.distance * iterate.dual_size)
    return State(
        scaling=scaling,
        paired=problem.paired,
        start=Start(scaling.columns * x, scaling.columns, objective, gate),
        anchor=anchor,
        iterate=iterate,
        parameters=parameters,
        filter=_empty_filter(problem, cold),
        restoration=Restoration(zero, zero),
        watchdog=watchdog,
        recovery=Recovery(Stall.start(first.distance), jnp.int32(0), no, no, first),
        progress=first,
        secants=Secants.none(x) if model.why_approximate else None,
    )


def step(steps: Steps, model: Model, state: State, tol: Array) -> State:
    problem, columns = Scaled(model, state.scaling, state.paired), state.scaling.columns
    left, before = state.iterate, state.progress.distance
    escaping = state.recovery.escaping
    unit = (state.watchdog.on | (before < state.watchdog.gate)) & ~state.restoration.on & ~escaping

    proposal = steps.propose(problem, state, unit, tol)
    found = search(problem, left, proposal.path, state.filter, state.restoration.penalty, unit)
    nearby = model.aside(columns * left.x, columns * problem.sizes.x)
    restart = jnp.where(state.recovery.diverged, state.start.x, nearby) / columns
    found = replace(found, x=jnp.where(escaping, restart, found.x))
    at = problem.evaluate(found.x)
    reached, length = proposal.arrive(found, at)
    reached = replace(reached, y=jnp.where(escaping, left.y, reached.y))
    reached = replace(reached, slack=jnp.where(unit, tight_slack(problem, at.rows), reached.slack))

    now = distance(problem, reached)
    watchdog = state.watchdog.after(unit, before, now, _GRACE)
    undone = (unit & ~watchdog.on) | ~jnp.isfinite(now)
    shift = jnp.where(proposal.shift > 0, proposal.shift, state.parameters.shift)
    # The endgame leaves the parameters as they were at the anchor.
    parameters = select(unit, state.parameters, StepParameters(proposal.path.mu, shift, length))
    parameters = replace(parameters, shift=shift)

    moved = max_abs((found.x - left.x) / problem.size(left.x)) >= epsilon(now) ** 0.5
    length = found.length / found.reach
    failed = (
        (length < _CRAWL)
        | undone
        | _is_jammed(model, left, reached, length / proposal.path.longest, tol)
    )
    stall = state.recovery.stall.after(jnp.where(failed, jnp.inf, now), moved & ~failed)
    recovery = replace(state.recovery, stall=select(unit, state.recovery.stall, stall))

    def earlier() -> Iterate:
        anchor = select(state.watchdog.on, state.anchor, left)
        # Multipliers that are not unique can drift to where they make the Hessian indefinite. If
        # that may be why the endgame failed, those of the equalities are estimated afresh.
        drifted = unit & (proposal.shift > 0) & ~problem.paired
        return replace(anchor, y=jnp.where(drifted, 0.0, anchor.y))

    state = replace(
        state,
        anchor=select(unit & ~state.watchdog.on, left, state.anchor),
        iterate=lax.cond(undone, earlier, lambda: reached),
        parameters=parameters,
        filter=found.filter,
        watchdog=watchdog,
        recovery=recovery,
        secants=_learned(problem, state, proposal.hessian, reached),
    )

    diverged = recovery.diverged | has_diverged(state)
    needs_recovery = ~unit & ((stall.idle > 0) | state.restoration.on | escaping | diverged)
    broken = ~all_finite(proposal.path.direction.dx) | ~jnp.isfinite(now)
    # A quasi-Newton matrix is always convex, and so cannot rule out a saddle.
    nonconvex = (proposal.shift > 0) | (state.secants is not None)
    failure = StepFailure(~found.accepted, broken & ~escaping, nonconvex, proposal.hessian)
    state, verdict = lax.cond(
        needs_recovery,
        lambda: recover(steps, problem, state, failure, tol),
        lambda: (state, jnp.int32(RUNNING)),
    )

    kind = jnp.where(undone | ~found.accepted, jnp.int32(StepKind.REJECTED), proposal.kind)
    kind = jnp.where(escaping & ~undone, jnp.int32(StepKind.ESCAPE), kind)
    progress = report(problem, state.iterate, kind, found.length)
    far = state.recovery.witness
    shown = replace(progress, point=far.point, value=far.value)
    progress = select(verdict == Status.UNBOUNDED, shown, progress)
    outgrown = progress.outgrown | (escaping & recovery.diverged)
    return replace(
        state,
        progress=replace(progress, verdict=verdict, outgrown=outgrown, shifted=proposal.shift > 0),
    )


def _learned(problem: Scaled, state: State, hessian: Hessian, reached: Iterate) -> Secants | None:
    """The secants after a step from `state`, which tells of the curvature even if it is undone."""
    if state.secants is None:
        return None
    left, step = state.iterate, reached.x - state.iterate.x
    change = jnp.where(state.restoration.on, 0.0, reached.at.gradient - left.at.gradient)
    y, _ = left.at.jacobian.split(reached.y)
    change += reached.at.jacobian.matrix.transpose_times(y)
    change -= left.at.jacobian.matrix.transpose_times(y)
    above_roundoff = max_abs(step / problem.size(left.x)) > PROMISE * epsilon(step)
    return state.secants.after(hessian, step, change, above_roundoff)


def _is_jammed(model: Model, left: Iterate, reached: Iterate, share: Array, tol: Array) -> Array:
    """Whether the constraints do not yield, while multipliers diverge or the step is cut short."""
    before, now = (max_abs(violation(model, iterate.at.rows)) for iterate in (left, reached))
    grown = reached.dual_size > jnp.maximum(2 * left.dual_size, _LARGE_MULTIPLIER)
    cut = jnp.where(reached.dual_size > _LARGE_MULTIPLIER, _CUT**0.5, _CUT)
    crawls = (share < cut) & (now > jnp.maximum((1 - _CUT) * before, jnp.sqrt(tol)))
    return (grown & (now > GAIN * before)) | crawls
