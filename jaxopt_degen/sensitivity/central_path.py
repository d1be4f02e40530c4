"""From a solution to the point of its central path at which slack times multiplier is `smoothing`.

Primal-dual Newton steps go there directly. If they fail, the path is followed in shorter stages.
Where a row has no room, its multiplier grows without limit, and it is then held as an equality.
Where nothing resists a row, its slack does, and it is then left out.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.saddle import Saddle, Scales
from jaxopt_degen.model import Model, Point
from jaxopt_degen.sensitivity.centring import CONVERGED_EXPONENT, Iterate, newton_step, stage_start
from jaxopt_degen.sensitivity.linearized import BasePoint, force
from jaxopt_degen.trees import all_finite, epsilon, max_abs, record, repeat, select

# A row is held once its slack over its multiplier is eps to this power: as stiff as an equality.
_RIGID_EXPONENT = 0.8

# When multipliers diverge, all rows that are as stiff as eps to this power are held at once, if
# theirs have grown clearly and still grow, by these factors. Else each would take a stage.
_SQUEEZED_EXPONENT = 0.3
_CLEARLY = 10.0
_STILL_GROWING = 1.01

# A row is left out once its slack is this many times what it started with and 1, and its multiplier
# over its slack is eps to this power: too little curvature to matter.
_RUNAWAY = 30.0
_LOOSE_EXPONENT = 0.45

# A stage converges in 4 to 15 steps. Without room, multipliers double for 20 or 30.
_EASY_STEPS = 15
_STAGE_STEPS = 40
_MOST_STEPS = 300

# After a failure the stage is shortened by this factor at most, and each success lengthens it by as
# much. The path has ended if it cannot be followed for even the second factor.
_STAGE_FACTOR = 30.0
_SHORTEST_STAGE = 1.2


@record
class _Search:
    """
    Attributes:
        reached: The last point found on the path; at first the solution, whose level is 0.
        stage_steps: The steps since `trial` last set out from there.
    """

    reached: Iterate
    trial: Iterate
    stage_steps: Array
    steps: Array
    going: Array


def central_point(model: Model, start: tuple[BasePoint, Array], _: None = None) -> BasePoint:
    """The point on the path for `(solution, smoothing)`, or the nearest that can be reached."""
    base, smoothing = start
    x, y = base.point.x, base.point.y
    at, hessian = model.evaluate(x), model.hessian(x, y)
    # A row that is 0 and has no gradient, as padding is, constrains nothing.
    soft = model.is_inequality(at.rows) & ((at.rows < 0) | (at.jacobian.row_norms() > 0))
    held = model.is_equality
    system = Saddle(hessian, at.jacobian, held | soft, jnp.zeros_like(y), model.is_minimization)
    scales = system.scales(force(at, smoothing))
    # A distant row is measured by its distance, so that no slack starts above 1.
    scales = replace(scales, rows=scales.rows / jnp.maximum(1.0, -scales.rows * at.rows))
    y_unit = jnp.where(held | soft, scales.rows / scales.objective, 1.0)
    slacks = jnp.maximum(-scales.rows * at.rows, 0.0)
    solution = Iterate(x, y / y_unit, slacks, held, soft, *jnp.zeros(2, x.dtype))
    end = _follow(model, scales, solution, scales.objective * smoothing, base.solved)
    found = BasePoint(
        Point(end.x, y_unit * end.y),
        jnp.full_like(base.error, epsilon(x) ** (2 * CONVERGED_EXPONENT)),
        base.solved,
        base.size,
        end.held,
        jnp.where(end.soft, end.level / scales.objective, 0.0),
    )
    exact = replace(base, gaps=jnp.zeros_like(y))
    return select(end.level > 0, found, exact)


def _follow(
    model: Model, scales: Scales, solution: Iterate, target: Array, solved: Array
) -> Iterate:
    """The farthest point of the path up to the level `target` that Newton's method reaches."""
    eps = epsilon(target)

    def advance(search: _Search) -> _Search:
        fresh = stage_start(model, scales, search.reached, search.trial)
        last = select(search.stage_steps == 0, fresh, search.trial)
        trial, converged = newton_step(model, scales, last, search.steps >= _EASY_STEPS)
        finite = all_finite(trial.x, trial.y, trial.slacks)
        rigid, loose = (
            finite & trial.soft & rows for rows in _without_interior(trial, last, fresh)
        )
        changed = jnp.any(rigid | loose)
        converged &= finite & ~changed
        failed = ~converged & ~changed & (~finite | (search.stage_steps + 1 >= _STAGE_STEPS))
        reached = select(converged, trial, search.reached)
        shorter = jnp.maximum(trial.level / _STAGE_FACTOR, jnp.sqrt(trial.level * reached.level))
        longer = jnp.minimum(_STAGE_FACTOR * trial.level, target)
        level = jnp.where(converged, longer, jnp.where(failed, shorter, trial.level))
        ended = failed & (level < jnp.maximum(_SHORTEST_STAGE * reached.level, eps))
        return _Search(
            reached,
            replace(
                trial,
                held=jnp.where(failed, reached.held, trial.held | rigid),
                soft=jnp.where(failed, reached.soft, trial.soft & ~rigid & ~loose),
                level=level,
            ),
            jnp.where(converged | failed | changed, 0, search.stage_steps + 1),
            search.steps + 1,
            (reached.level < target) & ~ended & (search.steps + 1 < _MOST_STEPS),
        )

    none, going = jnp.int32(0), solved & (target > 0) & jnp.any(solution.soft)
    start = _Search(solution, replace(solution, level=target), none, none, going)
    return repeat(lambda search: search.going, advance, start).reached


def _without_interior(now: Iterate, last: Iterate, start: Iterate) -> tuple[Array, Array]:
    """The rows that have shown that they have no room, and those that nothing resists."""
    eps, largest = epsilon(now.x), max_abs(now.y)
    inverse_weights = jnp.maximum(now.level / now.y**2, now.slacks**2 / now.level)
    # The multiplier that shows it first may be that of an equality.
    diverges = (largest > _CLEARLY * max_abs(start.y)) & (
        now.level < eps**_RIGID_EXPONENT * largest**2
    )
    growing = now.y > jnp.maximum(_CLEARLY * start.y, _STILL_GROWING * last.y)
    squeezed = diverges & growing & (inverse_weights < eps**_SQUEEZED_EXPONENT)
    far = now.slacks > _RUNAWAY * jnp.maximum(1.0, start.slacks)
    loose = far & (now.y < eps**_LOOSE_EXPONENT * now.slacks)
    return squeezed | (inverse_weights < eps**_RIGID_EXPONENT), loose
