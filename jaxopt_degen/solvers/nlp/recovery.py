"""What to do after a step that went badly: restore feasibility, start afresh, or give a verdict."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.solvers.nlp import restoration
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.nlp.state import State, StepParameters, Steps
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import max_abs, norm, record, select

# Steps in a row without progress that call for restoration, and for giving up.
_IDLE_TO_RESTORE = 3
_IDLE_TO_STALL = 10

# A solver that is stuck at a saddle or a kink may move aside and start afresh this many times.
_ESCAPES = 2

# Restoration ends once the violation has fallen by this factor.
_RESTORED = 0.5

# After restoration mu is at least this share of the violation that is left.
_RESUMING_MU = 1e-2


@record
class StepFailure:
    """What went wrong in a step.

    Attributes:
        blocked: The line search found nothing.
        nonfinite: The direction, or a derivative at its end, was not finite.
        nonconvex: The Hessian needed a shift.
    """

    blocked: Array
    nonfinite: Array
    nonconvex: Array


@record
class _Decision:
    enter: Array
    leave: Array
    escape: Array
    diverged: Array
    verdict: Array


def recover(
    steps: Steps, problem: Scaled, state: State, failure: StepFailure, tol: Array
) -> tuple[State, Array]:
    """The state to go on from, and `RUNNING` or the reason not to."""
    iterate, escaped, zero = state.iterate, state.recovery.escaping, jnp.zeros_like(tol)
    violated = violation(problem.model, iterate.at.rows)
    largest = max_abs(violated)
    decision = _decide(problem, state, failure, violated, tol)
    enter, leave = decision.enter, decision.leave

    iterate, parameters = select(
        escaped, steps.begin(problem, iterate.x, iterate.at), (iterate, state.parameters)
    )
    entered = steps.begin_restoration(problem, iterate, largest)
    # The multipliers of restoration say nothing about those of the problem.
    resumed = replace(iterate, y=jnp.where(problem.paired, iterate.y, 0.0))
    resumed_mu = jnp.maximum(parameters.mu, _RESUMING_MU * jnp.minimum(largest, 1.0))
    switched, mu = select(enter, entered, (resumed, resumed_mu))
    iterate, parameters = select(
        enter | leave,
        (switched, StepParameters(mu, zero, parameters.length)),
        (iterate, parameters),
    )

    afresh = leave | escaped
    restoring = select(afresh, Restoration(zero, zero), state.restoration)
    forget = afresh | (failure.blocked & ~enter)
    recovery = replace(
        state.recovery,
        idle_steps=jnp.where(enter | afresh, 0, state.recovery.idle_steps),
        escapes=state.recovery.escapes + decision.escape.astype(jnp.int32),
        escaping=decision.escape,
        diverged=decision.diverged,
        witness=select(state.recovery.diverged, state.recovery.witness, state.progress),
    )
    following = replace(
        state,
        iterate=iterate,
        parameters=parameters,
        filter=select(forget, state.filter.emptied(), state.filter),
        restoration=select(enter, Restoration(largest, norm(violated)), restoring),
        recovery=recovery,
    )
    return following, decision.verdict


def _is_on_a_ray(problem: Scaled, state: State, violated: Array, flat: float) -> Array:
    """Whether the objective is very low, and no row blocks the way that x has come."""
    at, x = state.iterate.at, state.iterate.x
    norms, way = at.jacobian.row_norms(), x - problem.model.clip(problem.model.x0)
    feasible = jnp.abs(violated) <= flat * jnp.maximum(1.0, norms * max_abs(x))
    blocks = problem.paired & (at.jacobian.times(way) > flat * norms * max_abs(way))
    return (at.objective < state.recovery.unbounded_below) & jnp.all(feasible & ~blocks)


def _decide(
    problem: Scaled, state: State, failure: StepFailure, violated: Array, tol: Array
) -> _Decision:
    iterate, recovery, restoring = state.iterate, state.recovery, state.restoration.on
    largest, flat = max_abs(violated), restoration.flat(tol)
    # An escape has just moved x, so the step before it says nothing about where it is now.
    judged = ~recovery.escaping

    # Far out, a point is feasible only for its size, and roundoff hides a conflict between rows. So
    # the solver goes back and finds a feasible point before it calls the problem unbounded.
    diverges = ~recovery.diverged & _is_on_a_ray(problem, state, violated, flat)
    diverged = recovery.diverged | diverges
    unbounded = recovery.diverged & (largest <= jnp.maximum(flat, tol))

    stuck = failure.blocked | (recovery.idle_steps >= _IDLE_TO_RESTORE)
    enter = jnp.where(judged, ~restoring & stuck & ~failure.nonfinite, diverged) & (largest > tol)
    restored = (norm(violated) <= _RESTORED * state.restoration.entry) | (largest <= tol)
    leave = restoring & restored & ~diverged
    exhausted = (recovery.idle_steps >= _IDLE_TO_STALL) | failure.nonfinite
    stalled = judged & ~enter & ~leave & exhausted

    slope = restoration.slope(problem, iterate, state.restoration.penalty)
    least_violation = judged & restoring & ~leave & (slope < jnp.where(stalled, flat**0.5, flat))
    # Negative curvature there shows a saddle of the violation, as at the centre of a sphere.
    escape = jnp.where(least_violation, failure.nonconvex, stalled) & (recovery.escapes < _ESCAPES)
    escape |= diverges

    verdict = jnp.int32(RUNNING)
    for holds, status in (  # The last that holds decides.
        (stalled, Status.STALLED),
        (stalled & failure.nonfinite, Status.NONFINITE),
        (least_violation, Status.INFEASIBLE),
        (escape, RUNNING),
        (unbounded, Status.UNBOUNDED),
    ):
        verdict = jnp.where(holds, jnp.int32(status), verdict)
    return _Decision(enter, leave, escape, diverged, verdict)
