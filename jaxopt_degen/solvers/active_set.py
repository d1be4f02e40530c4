"""Find the active rows and their multipliers where strict complementarity cannot tell them.

This solves the subproblem of Wright's stabilized SQP, (16) in `papers/stabilized_sqp.py`.

A round guesses the active rows and solves the linear system (17) on them. If a multiplier comes out
negative or a row violated, the guess was wrong and the next round corrects it. So a weakly active
row lands on either side harmlessly, and dependent rows share out their multipliers without one
going negative. The step converges quadratically with neither strict complementarity nor
independent rows, and needs no symmetry.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import SUM_ROUNDOFFS
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.kkt.sizes import Sizes
from jaxopt_degen.linalg.matrix import Hessian, Method
from jaxopt_degen.model import Evaluation, Point
from jaxopt_degen.solvers.papers.stabilized_sqp import Subproblem
from jaxopt_degen.solvers.safeguards.inertia import correct_inertia
from jaxopt_degen.solvers.safeguards.regularization import least_regularization, rigid_weight
from jaxopt_degen.trees import epsilon, max_abs, record

# Rounds that jump to the solution on their guess. That mends many rows at once but can cycle, so
# later rounds search along the way there.
_JUMPS = 3

# Enough near a solution, where a wrong guess concerns a few rows.
LOCAL_ROUNDS = 8

# A sign that is wrong by this times distance^2 is within the error of the step, and left alone.
_SLACK = 0.1

# The search is Newton's method on a piecewise linear function, kept within a bracket.
_MOST_SEARCH_STEPS = 20


# The last two points, the two ends, and the count of steps.
_Bracket = tuple[Array, Array, Array, Array, Array]


def subproblem_at(
    problem: Scaled, hessian: Hessian, at: Evaluation, point: Point, delta: Array
) -> Subproblem:
    """The subproblem with its rows stabilized by `delta`, or by the least that is safe."""
    model, paired = problem.model, problem.paired
    delta = delta * problem.sizes.rows / problem.sizes.y
    fixed = model.is_bound & model.is_equality
    rigid = jnp.where(fixed, rigid_weight(delta), jnp.zeros_like(point.y))
    inverse_weights = jnp.maximum(delta, least_regularization(hessian, at, point.x, point.y, rigid))
    weights = jnp.where((paired | model.is_equality) & ~fixed, 1 / inverse_weights, rigid)
    return Subproblem(hessian, at, point.y, weights, paired, jnp.zeros((), weights.dtype))


@record
class Round:
    """A point of the subproblem, and its solution once `consistent`.

    Attributes:
        estimate: `y + W (rows + J dx)`, before it is cut off.
        active: The guess for the next round.
        shift: What the Hessian has needed so far to be positive definite along the active rows.
    """

    dx: Array
    estimate: Array
    active: Array
    shift: Array
    consistent: Array
    count: Array


def identify(rows: Array, y: Array, paired: Array) -> Array:
    """The first guess: the equalities, and the rows whose multiplier exceeds their slack.

    A violated row without a multiplier is left out if others have one. It often depends on those,
    and is mended with them.
    """
    held = paired & (y > 0)
    return ~paired | ((y + rows > 0) & (held | ~jnp.any(held)))


def solve(
    subproblem: Subproblem,
    sizes: Sizes,
    distance: Array,
    most_rounds: int,
    last_shift: Array,
    method: Method = Method.DEFINITE,
    guess: Array | None = None,
) -> Round:
    """Solve the subproblem, as exactly as a step from this `distance` to a solution needs.

    The first round takes the rows of `guess` as active, or else those of `identify`.
    """
    at, y, weights, paired = subproblem.at, subproblem.y, subproblem.weights, subproblem.paired
    slack = _SLACK * distance * jnp.minimum(distance, _SLACK)
    constrained = at.jacobian.split(y)[0].size > 0
    roundoff = SUM_ROUNDOFFS * epsilon(y)

    def improve(current: Round) -> Round:
        active = current.active & (weights > 0)
        system = subproblem.system(active)
        matrix = system.assemble(method)
        factors, shift = correct_inertia(
            matrix, subproblem.base, last_shift, current.shift, constrained
        )
        held = jnp.where(active, y, 0.0)
        dx, dy = system.solve(factors, subproblem.base + shift, -at.stationarity(held), -at.rows)
        rows = at.rows + at.jacobian.times(dx)
        estimate = jnp.where(active, held + dy, y + weights * rows)
        negative = estimate < -(slack + roundoff * max_abs(held)) * sizes.y
        violated = estimate > weights * (slack + roundoff * max_abs(dx)) * sizes.rows
        wrong = paired & jnp.where(active, negative, violated)
        # A row that is left out keeps no multiplier, though within `slack` its estimate has one.
        settled = jnp.where(active | wrong, estimate, jnp.minimum(estimate, 0.0))
        target = Round(dx, settled, active, shift, ~jnp.any(wrong), current.count + 1)
        searches = ~target.consistent & (current.count >= _JUMPS) & (shift == current.shift)
        reached = lax.cond(searches, lambda: _search(subproblem, current, target), lambda: target)
        return replace(reached, active=~paired | (reached.estimate > 0))

    zero = jnp.zeros_like(at.gradient)
    first = Round(
        zero,
        y,
        identify(at.rows / sizes.rows, y / sizes.y, paired) if guess is None else guess,
        jnp.zeros_like(last_shift),
        jnp.bool_(False),
        jnp.int32(0),
    )
    return lax.while_loop(lambda r: ~r.consistent & (r.count < most_rounds), improve, first)


def _search(subproblem: Subproblem, start: Round, target: Round) -> Round:
    """The point between two rounds at which the subproblem's objective stops falling."""
    along, change = target.dx - start.dx, target.estimate - start.estimate
    shift = subproblem.base + target.shift
    rows = subproblem.at.jacobian.times(along)
    pull = subproblem.at.gradient + subproblem.hessian.times(start.dx) + shift * start.dx
    offset = jnp.sum(along * pull)
    curvature = jnp.sum(along * (subproblem.hessian.times(along) + shift * along))

    def narrow(carry: _Bracket) -> _Bracket:
        _, t, low, high, count = carry
        estimate = start.estimate + t * change
        active = ~subproblem.paired | (estimate > 0)
        slope = offset + t * curvature + jnp.sum(jnp.where(active, rows * estimate, 0.0))
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        root = t - slope / (curvature + jnp.sum(jnp.where(active, rows * change, 0.0)))
        inside = (root >= low) & (root <= high)
        return t, jnp.where(inside, root, (low + high) / 2), low, high, count + 1

    def unsettled(carry: _Bracket) -> Array:
        before, t, *_, count = carry
        return (jnp.abs(t - before) > epsilon(t) ** 0.75 * t) & (count < _MOST_SEARCH_STEPS)

    zero, one = jnp.zeros_like(offset), jnp.ones_like(offset)
    t = lax.while_loop(unsettled, narrow, (zero, one, zero, one, jnp.int32(0)))[1]
    return replace(target, dx=start.dx + t * along, estimate=start.estimate + t * change)
