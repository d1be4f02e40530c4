"""When to give up on a phase, and what to do next.

Both papers assume that there is a solution. When their steps stall, two problems that always have
one tell whether the model is unbounded or infeasible, and give the certificate. If it is neither,
the start was too small for the solution, and a larger one is tried.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, Phase, PhaseProblem, Residual
from jaxopt_degen.solvers.monotone.state import StallTest, State
from jaxopt_degen.solvers.safeguards.stall import GAIN, Stall
from jaxopt_degen.status import PROMISE, RUNNING, Status
from jaxopt_degen.trees import epsilon, max_abs, traced_once

# A step from a warm start gains only by this factor, as one from a cold start would.
_WARM_GAIN = 0.3

# Steps without a gain that end a phase. A warm start has a cold one to fall back on, and near a
# solution a late gain is luck. The last attempt has nothing to give way to.
_PATIENCE = 8
_SHORT_PATIENCE = 3
_LAST_PATIENCE = 20

# The papers' own steps are this much slower to show a gain, from a poor start.
_TEXTBOOK_SLOWNESS = 10

# The last attempt has slacks and multipliers larger by eps to this power: 1e3 in float64.
_ENLARGEMENT_EXPONENT = -0.2

# Rows at an angle below the root of their regularization keep their residual. The sign of that is
# a step this long that leaves this share of a residual above so many roundoffs.
_LONG_STEP = 0.5
_LAG = 0.7
_LAG_ROUNDOFFS = 1e3

# The regularization then shrinks by this factor, in all by at most eps to this power.
_TIGHTENING = 0.03
_TIGHTEST_EXPONENT = 0.35

# If the dual residual is the one that lags, the rows' roundoff is hiding a slight curvature. The
# regularization then grows instead, by at most eps to this power.
_LOOSEST_EXPONENT = -0.15

# Near a solution, a step this short is the fault of its direction.
_BLOCKED = 1e-3


@traced_once
def first_stall_test(problem: PhaseProblem, iterate: Iterate, residual: Residual) -> StallTest:
    merit, no = _merit(problem, iterate, residual), jnp.bool_(False)
    stall = Stall.start(jnp.stack([merit, merit, jnp.full_like(merit, jnp.inf)]))
    return StallTest(stall, no, no, jnp.ones_like(merit), no)


def updated_stall_test(
    state: State,
    problem: PhaseProblem,
    iterate: Iterate,
    residual: Residual,
    progress: Progress,
    tol: Array,
) -> StallTest:
    """The stall test after a step from `state` to `iterate`."""
    stall_test = state.stall_test
    roundoff = Precision(epsilon(tol)).zero
    merit = _merit(problem, iterate, residual)
    unmet = max_abs(residual.primal + problem.relaxation * iterate.y)
    distance = jnp.where(
        problem.restoring, unmet, jnp.maximum(progress.distance, epsilon(tol) ** 1.5)
    )
    # Only a cold phase may let mu grow, and below roundoff a smaller residual is luck.
    left = jnp.maximum(residual.largest, roundoff)
    # The least violation is a certificate only once mu is far below its square.
    left = jnp.where(problem.restoring, jnp.maximum(problem.gap(iterate), epsilon(tol) ** 2), left)
    warm = problem.phase == Phase.WARM
    measures = (
        merit,
        jnp.where(warm, jnp.inf, left),
        jnp.where(problem.finding_ray, jnp.inf, distance),
    )
    gain = jnp.where(warm, _WARM_GAIN, jnp.full_like(merit, GAIN))
    return StallTest(
        stall=stall_test.stall.after(jnp.stack(measures), gain=gain),
        close=stall_test.close | (merit <= roundoff) | (progress.distance <= PROMISE * tol),
        feasible=stall_test.feasible | (unmet <= roundoff),
        boosted=stall_test.boosted | (stall_test.close & (progress.step_length < _BLOCKED)),
        dual_factor=_next_dual_factor(state, residual, progress.step_length, problem.gap(iterate)),
    )


def has_stalled(state: State, accelerate: bool) -> Array:
    patience = _code(state.phase == Phase.RETRY, _LAST_PATIENCE, _PATIENCE)
    patience = patience if accelerate else _TEXTBOOK_SLOWNESS * patience
    # A residual that has risen again can fall again.
    roundoff = Precision(epsilon(state.iterate.x)).zero
    short = (state.stall_test.close & (state.residual.largest <= roundoff)) | (
        state.phase == Phase.WARM
    )
    return state.stall_test.stall.idle >= jnp.where(short, _SHORT_PATIENCE, patience)


def decide(
    problem: PhaseProblem,
    stall_test: StallTest,
    stalled: Array,
    feasible: Array,
    has_farkas: Array,
    has_ray: Array,
) -> tuple[Array, Array]:
    """The next phase, and the verdict. `feasible` is about the iterate, in the user's units."""
    model, phase = problem.model, problem.phase
    if not model.is_minimization:
        # No objective falls along the ray of a complementarity problem. It proves infeasibility.
        has_farkas, has_ray = has_farkas | has_ray, jnp.bool_(False)
    over = stalled | (problem.restoring & feasible)

    following = jnp.where(over, phase + 1, phase)
    if not problem.is_affine:
        following = jnp.where(following == Phase.RAY, following + 1, following)
    if not model.constraints:
        following = jnp.where(following == Phase.RESTORING, following + 1, following)
    following = jnp.where(has_ray, jnp.int32(Phase.RESTORING), following)

    at_roundoff = stall_test.close & ~problem.auxiliary & (phase != Phase.WARM)
    ends = over & (at_roundoff | (phase == Phase.RETRY) | (problem.restoring & has_ray))
    unbounded = has_ray & (feasible | (problem.restoring & over & stall_test.feasible))
    verdict = _code(ends, Status.STALLED, RUNNING)
    verdict = jnp.where(unbounded, jnp.int32(Status.UNBOUNDED), verdict)
    verdict = jnp.where(has_farkas, jnp.int32(Status.INFEASIBLE), verdict)
    return jnp.where(verdict == RUNNING, following, phase), verdict


def restart(problem: PhaseProblem, fallback: Iterate) -> Iterate:
    """The start of the problem's phase."""
    larger = epsilon(fallback.x) ** _ENLARGEMENT_EXPONENT
    factor = jnp.where(problem.phase == Phase.RETRY, larger, jnp.ones_like(problem.pairs))
    # Where the functions may be undefined outside the bounds, their slacks have to stay true.
    on_slack = factor if problem.is_affine else jnp.where(problem.model.is_bound, 1.0, factor)
    iterate = replace(
        fallback, y=fallback.y * factor**2 / on_slack, slack=fallback.slack * on_slack
    )
    ones = problem.paired.astype(factor.dtype)
    return Iterate(
        jnp.where(problem.finding_ray, 0.0, iterate.x),
        jnp.where(problem.finding_ray, ones, iterate.y),
        jnp.where(problem.finding_ray, ones, iterate.slack),
    )


def _next_dual_factor(state: State, residual: Residual, length: Array, mu: Array) -> Array:
    """Regularize the rows less if that is what holds their residual back, and more if not."""
    primal, dual = max_abs(residual.primal), max_abs(residual.dual)
    lags = (length >= _LONG_STEP) & (residual.largest > _LAG * state.residual.largest)
    lags &= residual.largest > jnp.maximum(mu, _LAG_ROUNDOFFS * epsilon(mu))
    factor = jnp.where(
        lags, jnp.where(primal > dual, _TIGHTENING, 1 / _TIGHTENING), jnp.ones_like(mu)
    )
    least, most = (epsilon(mu) ** power for power in (_TIGHTEST_EXPONENT, _LOOSEST_EXPONENT))
    return jnp.clip(factor * state.stall_test.dual_factor, least, most)


def _merit(problem: PhaseProblem, iterate: Iterate, residual: Residual) -> Array:
    eps = epsilon(iterate.x)
    return jnp.maximum(jnp.maximum(residual.largest, problem.gap(iterate)), eps)


def _code(condition: Array, if_true: int, if_false: int) -> Array:
    return jnp.where(condition, jnp.int32(if_true), jnp.int32(if_false))
