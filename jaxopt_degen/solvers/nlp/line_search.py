"""A filter line search along an arc, after Wachter and Biegler.

A trial point is judged by its infeasibility and by its merit, which is the objective plus `mu`
times a barrier. It must improve one of the two on the current point and on each point in the
filter. A trial point at which anything is NaN fails every test, so the search backs away from it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import SUM_ROUNDOFFS
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate, infeasibility
from jaxopt_degen.trees import all_finite, epsilon, max_abs, norm, record, select

# Wachter and Biegler's values: the margins of an improvement, the Armijo factor, the exponents of
# their switching rule, and the infeasibility, relative to the first, that is small or too large.
_INFEASIBILITY_MARGIN = 1e-5
_MERIT_MARGIN = 1e-8
_ARMIJO = 1e-8
_SLOPE_POWER = 2.3
_INFEASIBILITY_POWER = 1.1
_NEARLY_FEASIBLE = 1e-4
_TOO_INFEASIBLE = 1e4

# The filter forgets its oldest points. That gives it a fixed shape, and it blocks fewer good steps.
_FILTER_SIZE = 8

# No unknown moves by more than this many times its size. A Hessian that is nearly singular would
# otherwise send x where the constraints say nothing.
MAX_STEP = 10.0

# A slack is lowered to the room that its row has if that is at least this share of it.
_LEAST_ROOM = 0.2

# The search gives up at these fractions of its first trial: soon where restoration can take over,
# and late where nothing can.
_SHORTEST = 1e-3
_SHORTEST_LAST_RESORT = 1e-9


@record
class Measures:
    """How good a point is. The barrier is kept apart, so the filter outlives a change of `mu`."""

    infeasibility: Array
    objective: Array
    barrier: Array

    def merit(self, mu: Array) -> Array:
        return self.objective + mu * self.barrier


@record
class Filter:
    """The measures of recent points, and the infeasibility that others are relative to."""

    points: Measures
    scale: Array

    @staticmethod
    def empty(scale: Array) -> Filter:
        zeros = jnp.zeros(_FILTER_SIZE, scale.dtype)
        return Filter(Measures(zeros + jnp.inf, zeros, zeros), scale)

    def emptied(self) -> Filter:
        infinite = jnp.full_like(self.points.infeasibility, jnp.inf)
        return Filter(replace(self.points, infeasibility=infinite), self.scale)

    def including(self, point: Measures) -> Filter:
        pairs = zip(vars(point).values(), vars(self.points).values(), strict=True)
        return Filter(Measures(*(jnp.append(new, old[:-1]) for new, old in pairs)), self.scale)


@dataclasses.dataclass(frozen=True)
class Path:
    """Where a solver proposes to go.

    Attributes:
        longest: The longest step that the solver allows.
        barrier: The barrier as a function of the slacks.
        barrier_slope: Its derivative along the direction.
        correction: The direction that cancels a given error in the rows.
    """

    direction: Direction
    longest: Array
    mu: Array
    barrier: Callable[[Array], Array]
    barrier_slope: Array
    correction: Callable[[Array], Direction]


@record
class SearchResult:
    """The end of a search.

    Attributes:
        x, slack: The point reached, if `accepted`.
        length: The step length, and 0 if no step was accepted.
        reach: The share of the proposed step that its reach allowed.
        filter: The filter, with the point that was left if it has to be remembered.
    """

    x: Array
    slack: Array
    length: Array
    reach: Array
    accepted: Array
    filter: Filter


@record
class _Trial:
    length: Array
    correction: tuple[Array, Array]
    accepted: Array
    by_descent: Array
    count: Array


def search(
    problem: Scaled, start: Iterate, path: Path, filter: Filter, penalty: Array, unit: Array
) -> SearchResult:
    """Backtrack along `path` to an acceptable point.

    Args:
        penalty: If positive, the objective is replaced by `|infeasibility|^2 / (2 penalty)`, and a
            step only has to reduce the merit.
        unit: Take the unit step without a test.
    """
    dx, ds, mu = path.direction.dx, path.direction.ds, path.mu
    restoring = penalty > 0
    general = ~problem.model.is_bound
    eps, size = epsilon(dx), problem.size(start.x)

    def measure(objective: Array, residuals: Array, slack: Array) -> Measures:
        squares = jnp.sum(residuals**2) / (2 * penalty)
        objective = jnp.where(restoring, squares, objective)
        return Measures(jnp.sum(jnp.abs(residuals)), objective, path.barrier(slack))

    def point(length: Array, correction: tuple[Array, Array]) -> tuple[Array, Array]:
        x = problem.clip(start.x + length * (dx + length * correction[0]))
        return x, start.slack + length * (ds + length * correction[1])

    residuals = infeasibility(problem, start.at.rows, start.slack)
    here = measure(start.at.objective, residuals, start.slack)
    linear = start.at.jacobian.times(dx)
    slope = mu * path.barrier_slope + jnp.where(
        restoring, jnp.sum(residuals * (linear + ds)) / penalty, jnp.sum(start.at.gradient * dx)
    )
    noise = SUM_ROUNDOFFS * eps * jnp.maximum(jnp.abs(here.objective), jnp.abs(mu * here.barrier))
    nearly_feasible = here.infeasibility <= _NEARLY_FEASIBLE * filter.scale
    # The switching rule: steps longer than this promise descent that outweighs the infeasibility.
    logarithms = [jnp.log(jnp.abs(v)) for v in (here.infeasibility, slope)]
    descent_from = jnp.exp(_INFEASIBILITY_POWER * logarithms[0] - _SLOPE_POWER * logarithms[1])
    descent_from = jnp.where(nearly_feasible & (slope < 0), descent_from, jnp.inf)
    # Far from the origin, as on an unbounded problem, roundoff alone is a large infeasibility.
    ceiling = _TOO_INFEASIBLE * filter.scale + eps**0.5 * (jnp.sum(size) + jnp.sum(start.slack))
    stride = max_abs(dx / size)
    reach = MAX_STEP / stride
    longest = jnp.minimum(path.longest, reach)
    # A step that is held back only by its reach is not asked for more than it can gain.
    share = longest / path.longest
    shortest = longest * jnp.where(
        restoring | nearly_feasible, _SHORTEST_LAST_RESORT, _SHORTEST
    ).astype(dx.dtype)

    def improves(there: Measures, on: Measures, margin: Array | float) -> Array:
        less_infeasible = (
            there.infeasibility <= (1 - share * _INFEASIBILITY_MARGIN) * on.infeasibility
        )
        return less_infeasible | (there.merit(mu) - noise <= on.merit(mu) - margin)

    def attempt(trial: _Trial) -> _Trial:
        length = trial.length
        x, slack = point(length, trial.correction)
        objective, rows = problem.values(x)
        slack = reset_slack(problem, slack, rows, restoring)
        there = measure(objective, infeasibility(problem, rows, slack), slack)
        decrease = _ARMIJO * length * jnp.minimum(slope, 0)
        armijo = there.merit(mu) - noise <= here.merit(mu) + decrease
        by_descent = length > descent_from
        passes = (
            jnp.where(by_descent, armijo, improves(there, here, _MERIT_MARGIN * here.infeasibility))
            & jnp.all(improves(there, filter.points, 0.0))
            & (there.infeasibility < ceiling)
        )
        # A step at the level of roundoff cannot be judged, and may still move the multipliers.
        accepted = jnp.where(restoring, armijo, passes) | (stride < SUM_ROUNDOFFS * eps)
        accepted &= all_finite(objective, there.infeasibility, there.merit(mu))

        def second_order_correction() -> tuple[Array, tuple[Array, Array]]:
            """Follow the curvature of the constraints, which the first trial has shown."""
            error = (rows - start.at.rows - length * linear) / length**2
            correction = path.correction(jnp.where(general & problem.present, error, 0.0))
            helps = length * norm(correction.dx / size) < norm(dx / size)
            return select(
                helps, (length, (correction.dx, correction.ds)), (length / 2, trial.correction)
            )

        following = jnp.where(accepted, length, length / 2), trial.correction
        if problem.model.constraints:
            following = lax.cond(
                ~accepted & (trial.count == 0), second_order_correction, lambda: following
            )
        return _Trial(*following, accepted, by_descent, trial.count + 1)

    straight = jnp.zeros_like(dx), jnp.zeros_like(ds)
    first = _Trial(
        jnp.where(unit, jnp.minimum(1.0, reach), longest), straight, unit, unit, jnp.int32(0)
    )
    last = lax.while_loop(lambda t: ~t.accepted & (t.length > shortest), attempt, first)
    x, slack = select(last.accepted, point(last.length, last.correction), (start.x, start.slack))
    remember = ~restoring & ~(last.accepted & last.by_descent)
    filter = select(remember, filter.including(here), filter)
    return SearchResult(
        x, slack, jnp.where(last.accepted, last.length, 0.0), share, last.accepted, filter
    )


def reset_slack(problem: Scaled, slack: Array, rows: Array, restoring: Array) -> Array:
    """Set the slacks to the room that their rows have, unless that is much less.

    The curvature of a row that holds is then no infeasibility. Restoration only raises slacks,
    since its merit has to fall.
    """
    least = jnp.where(restoring, slack, _LEAST_ROOM * slack)
    return jnp.where(problem.paired & ~problem.model.is_bound & (-rows > least), -rows, slack)
