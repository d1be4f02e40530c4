"""What to do after a step that went badly: restore feasibility, start afresh, or give a verdict."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.solvers.nlp import restoration
from jaxopt_degen.solvers.nlp.quasi_newton import Secants
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.nlp.state import State, StepParameters, Steps
from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import epsilon, max_abs, norm, record, select

# Steps in a row without progress that call for restoration, and for giving up.
_IDLE_TO_RESTORE = 3
_IDLE_TO_STALL = 10

# A solver that is stuck at a saddle or a kink may move aside and start afresh this many times.
_ESCAPES = 2

# Restoration ends once the violation has fallen by this factor.
_RESTORED = 0.5

# After restoration mu is at least this share of the violation that is left.
_RESUMING_MU = 1e-2

# The problem is unbounded once x and the objective are this many times their first sizes, if it has
# a feasible point. Beyond it, float64 can no longer add the one to the other.
_UNBOUNDED = 1e15


@record
class StepFailure:
    """What went wrong in a step.

    Attributes:
        blocked: The line search found nothing.
        nonfinite: The direction, or a derivative at its end, was not finite.
        nonconvex: The `hessian` needed a shift.
    """

    blocked: Array
    nonfinite: Array
    nonconvex: Array
    hessian: Hessian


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
        stall=select(enter | afresh, Stall.start(zero + jnp.inf), state.recovery.stall),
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
        secants=state.secants and select(forget | enter, Secants.none(iterate.x), state.secants),
    )
    return following, decision.verdict


def has_diverged(state: State) -> Array:
    """Whether the objective has fallen, and x has moved, by more than any solution explains."""
    start, scaling, x = state.start, state.scaling, state.iterate.x
    far = min(_UNBOUNDED, epsilon(x) ** -1.5)
    fall = -state.iterate.at.objective / scaling.objective / start.objective
    # An exponential overflows before x has gone far.
    return (fall > far) & ((max_abs(scaling.columns * x / start.size) > far) | (fall > far**2))


def _is_on_a_ray(problem: Scaled, state: State, violated: Array, flat: float) -> Array:
    """Whether the solve has diverged, and no row blocks the way that x has come."""
    at, first = state.iterate.at, state.start.size / state.scaling.columns
    way = state.iterate.x - state.start.x / state.scaling.columns
    negligible = flat * max_abs(way / first) * at.jacobian.magnitudes().times(first)
    feasible = jnp.abs(violated) <= jnp.maximum(negligible, flat)
    blocks = problem.paired & (at.jacobian.times(way) > negligible)
    return has_diverged(state) & jnp.all(feasible & ~blocks)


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
    unbounded = judged & recovery.diverged & (largest <= jnp.maximum(flat, tol))

    stuck = failure.blocked | (recovery.stall.idle >= _IDLE_TO_RESTORE)
    stuck = (stuck & ~failure.nonfinite) | recovery.diverged
    enter = judged & ~restoring & stuck & (largest > tol)
    restored = (norm(violated) <= _RESTORED * state.restoration.entry) | (largest <= tol)
    leave = restoring & restored & ~diverged
    exhausted = (recovery.stall.idle >= _IDLE_TO_STALL) | failure.nonfinite
    stalled = judged & ~enter & ~leave & exhausted

    slope = restoration.slope(problem, iterate, failure.hessian, state.restoration.penalty)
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
