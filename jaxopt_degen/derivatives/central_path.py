"""From a solution to the point of its central path at which slack times multiplier is `smoothing`.

Primal-dual Newton steps go there directly. If they fail, the path is followed in shorter stages.
Where a row has no room, its multiplier grows without limit, and it is then held as an equality.
Where nothing resists a row, its slack does, and it is then left out.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.derivatives.linearized import Site, active_rows, force
from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.saddle import Saddle, Scales
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.problems.model import Model, Point
from jaxopt_degen.trees import all_finite, epsilon, max_abs, record, select

# A full Newton step of eps to this power ends a stage, and leaves an error of its square.
_CONVERGED_EXPONENT = 0.4

# Slacks are uncertain by this many roundoffs, which excuses a relative step of up to the second.
_ROUNDOFFS = 10.0
_MOST_BLUR = 0.1

# The Hessian and the held rows are stabilized by eps to these powers, which slows the steps and
# moves no point. The sparse factorization does not pivot, so its rows need the last.
_SHIFT_EXPONENT = 2 / 3
_DENSE_EXPONENT = 0.87
_SPARSE_EXPONENT = 0.5

# A step goes at most this share of the way to a slack or a multiplier of 0.
_TO_BOUNDARY = 0.95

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
_STAGE_STEPS = 40
_MOST_STEPS = 300

# After a failure the stage is shortened by this factor at most, and each success lengthens it by as
# much. The path has ended if it cannot be followed for even the second factor.
_STAGE_FACTOR = 30.0
_SHORTEST_STAGE = 1.2


@record
class _Iterate:
    """A point in the units of `Scales`, but for `x`, on its way to the gap `level`.

    Attributes:
        held, soft: The rows that are equalities, and those that have a slack.
        stride: The size of the step in `x` that led here.
    """

    x: Array
    y: Array
    slacks: Array
    held: Array
    soft: Array
    level: Array
    stride: Array


@record
class _Search:
    """
    Attributes:
        reached: The last point found on the path; at first the solution, whose level is 0.
        stage_steps: The steps since `trial` last set out from there.
    """

    reached: _Iterate
    trial: _Iterate
    stage_steps: Array
    steps: Array
    going: Array


def central_site(model: Model, start: tuple[Site, Array], _: None = None) -> Site:
    """The site on the path for `(solution, smoothing)`, or the nearest that can be reached."""
    site, smoothing = start
    x, y = site.point.x, site.point.y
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
    solution = _Iterate(x, y / y_unit, slacks, held, soft, *jnp.zeros(2, x.dtype))
    end = _follow(model, scales, solution, scales.objective * smoothing, site.solved)
    found = Site(
        Point(end.x, y_unit * end.y),
        jnp.full_like(site.error, epsilon(x) ** (2 * _CONVERGED_EXPONENT)),
        site.solved,
        end.held,
        jnp.where(end.soft, end.level / scales.objective, 0.0),
    )
    exact = replace(site, held=active_rows(model, at, hessian, site), gaps=jnp.zeros_like(y))
    return select(end.level > 0, found, exact)


def _follow(
    model: Model, scales: Scales, solution: _Iterate, target: Array, solved: Array
) -> _Iterate:
    """The farthest point of the path up to the level `target` that Newton's method reaches."""
    eps = epsilon(target)

    def advance(search: _Search) -> _Search:
        fresh = _set_out(model, scales, search.reached, search.trial)
        last = select(search.stage_steps == 0, fresh, search.trial)
        trial, converged = _newton_step(model, scales, last)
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
    return lax.while_loop(lambda search: search.going, advance, start).reached


def _set_out(model: Model, scales: Scales, base: _Iterate, aim: _Iterate) -> _Iterate:
    """A start near `base` whose products are the level of `aim`, with the rows of `aim`."""
    # The larger of slack and multiplier changes little, since their difference is kept.
    excess = base.y - base.slacks
    larger = (jnp.abs(excess) + jnp.sqrt(excess**2 + 4 * aim.level)) / 2
    slacks = jnp.where(aim.soft, jnp.where(excess > 0, aim.level / larger, larger), 1.0)
    x, slacks = _inside(model, scales, base.x, slacks, aim.soft)
    y = jnp.where(aim.soft, aim.level / slacks, jnp.where(aim.held, base.y, 0.0))
    return replace(aim, x=x, y=y, slacks=slacks, stride=jnp.ones_like(aim.stride))


def _inside(
    model: Model, scales: Scales, x: Array, slacks: Array, soft: Array
) -> tuple[Array, Array]:
    """Move `x` off its bounds and give them their true slacks, which then keep it within them."""
    (lb, ub), n, m = model.box, x.size, model.constraints
    units = jnp.where(soft, scales.rows, 1.0)
    margins = jnp.where(soft, slacks / units, 0.0)
    blocks = [slacks[:m] / units[:m]]
    lower = jnp.zeros_like(x) if model.lb is None else margins[m : m + n]
    upper = jnp.zeros_like(x) if model.ub is None else margins[-n:]
    # A bound that is far away keeps about its distance, so the two margins may overlap.
    lower, upper = (jnp.minimum(margin, (ub - lb) / 2) for margin in (lower, upper))
    x = jnp.clip(x, lb + lower, ub - upper)
    if model.lb is not None:
        blocks.append(jnp.maximum(x - lb, lower))
    if model.ub is not None:
        blocks.append(jnp.maximum(ub - x, upper))
    return x, jnp.where(soft, units * jnp.concatenate(blocks), 1.0)


def _newton_step(model: Model, scales: Scales, now: _Iterate) -> tuple[_Iterate, Array]:
    """The next iterate, and whether it is on the path."""
    eps, y = epsilon(now.x), now.y * scales.rows / scales.objective
    at = model.evaluate(now.x)
    rows = jnp.where(now.soft | now.held, scales.rows * at.rows, 0.0)
    violation = max_abs(jnp.where(now.held, rows, 0.0))
    holding = jnp.where(now.held, 1 / _stabilization(model, now, violation), 0.0)
    multipliers = jnp.where(now.soft, now.y, 1.0)
    system = NewtonSystem(
        model.hessian(now.x, y).scaled(scales.objective * scales.columns, scales.columns),
        at.jacobian.scaled(scales.rows, scales.columns),
        jnp.where(now.soft, now.y / now.slacks, holding),
    )
    primal = -scales.objective * scales.columns * at.stationarity(y)
    wanted = jnp.where(now.soft, now.level / multipliers, 0.0)
    # Nor must the shift resist a row that nothing else does.
    loosest = jnp.min(jnp.where(now.soft, system.weights, 1.0), initial=1.0)
    shift = jnp.minimum(eps**_SHIFT_EXPONENT, loosest / _CLEARLY)
    factors = system.assemble(Method.PIVOTED).factor(shift)
    dx, dy = system.solve(factors, shift, primal, -rows - wanted)
    # The relative changes of the multipliers and of the slacks.
    of_y = jnp.where(now.soft, dy / multipliers, 0.0)
    of_slacks = jnp.where(now.soft, wanted / now.slacks - 1 - of_y, 0.0)
    fall = jnp.max(jnp.maximum(-of_y, -of_slacks), initial=0.0)
    length = _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY)
    following = replace(
        now,
        x=model.clip(now.x + length * scales.columns * dx),
        y=now.y + length * dy,
        slacks=now.slacks * (1 + length * of_slacks),
        stride=length * max_abs(dx),
    )
    # The residuals stand in for `dx`, which is roundoff over the shift where nothing resists it.
    # A slack is no more accurate than its row, and neither is a multiplier that depends on it.
    size = jnp.maximum(1.0, max_abs(now.x / scales.columns))
    residual = jnp.maximum(max_abs(primal) / jnp.maximum(size, max_abs(now.y)), violation / size)
    tolerance = eps**_CONVERGED_EXPONENT
    blur = _ROUNDOFFS * eps * size / now.slacks
    change = jnp.maximum(jnp.abs(of_y), jnp.abs(of_slacks))
    settled = jnp.all(change <= jnp.clip(blur, tolerance, _MOST_BLUR))
    return following, settled & (residual <= tolerance)


def _stabilization(model: Model, now: _Iterate, violation: Array) -> Array:
    """That of the held rows."""
    dense = model.analysis is None
    small = epsilon(now.x) ** (_DENSE_EXPONENT if dense else _SPARSE_EXPONENT)
    # Held rows must not yield to a row that has no room, or that would never show.
    stiffest = jnp.min(jnp.where(now.soft, now.slacks / now.y, 1.0), initial=1.0)
    small = jnp.minimum(small, stiffest / _CLEARLY)
    if isinstance(model, AffineModel):
        return small
    # Curved dependent rows disagree by the square of the distance from where they hold.
    return jnp.maximum(small, jnp.minimum(jnp.minimum(violation, now.stride), 1.0) ** 2)


def _without_interior(now: _Iterate, last: _Iterate, start: _Iterate) -> tuple[Array, Array]:
    """The rows that have shown that they have no room, and those that nothing resists."""
    eps, largest = epsilon(now.x), max_abs(now.y)
    compliance = jnp.maximum(now.level / now.y**2, now.slacks**2 / now.level)
    # The multiplier that shows it first may be that of an equality.
    diverges = (largest > _CLEARLY * max_abs(start.y)) & (
        now.level < eps**_RIGID_EXPONENT * largest**2
    )
    growing = now.y > jnp.maximum(_CLEARLY * start.y, _STILL_GROWING * last.y)
    squeezed = diverges & growing & (compliance < eps**_SQUEEZED_EXPONENT)
    far = now.slacks > _RUNAWAY * jnp.maximum(1.0, start.slacks)
    loose = far & (now.y < eps**_LOOSE_EXPONENT * now.slacks)
    return squeezed | (compliance < eps**_RIGID_EXPONENT), loose
