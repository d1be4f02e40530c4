"""Primal-dual Newton steps towards a point of the central path."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import SUM_ROUNDOFFS
from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.saddle import Scales
from jaxopt_degen.model import Model
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.trees import epsilon, max_abs, record

# A Newton step of eps to this power is the last, and leaves an error of its square.
CONVERGED_EXPONENT = 0.4

# The roundoff in a slack excuses a relative step of at most this.
_MOST_EXCUSED = 0.1

# The Hessian and the held rows are stabilized by eps to these powers, which slows the steps and
# moves no point. Without pivoting, the rows need the last.
_SHIFT_EXPONENT = 2 / 3
_PIVOTED_EXPONENT = 0.87
_UNPIVOTED_EXPONENT = 0.5

# Held rows are this many times as stiff as any other, and the shift this many times as soft. If
# they gave way, a row without room or without resistance would never show itself.
_APART = 10.0

# The factorization without pivoting is several times quicker. It serves where the held rows are
# this much stiffer than all others, and their roundoff is this much softer.
_WELL_APART = 100.0

# A step goes at most this share of the way to a slack or a multiplier of 0.
_TO_BOUNDARY = 0.95


@record
class Iterate:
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


def stage_start(model: Model, scales: Scales, base: Iterate, aim: Iterate) -> Iterate:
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


def newton_step(
    model: Model, scales: Scales, now: Iterate, always_pivot: Array
) -> tuple[Iterate, Array]:
    """The next iterate, and whether it is on the path."""
    eps, y = epsilon(now.x), now.y * scales.rows / scales.objective
    at = model.evaluate(now.x)
    rows = jnp.where(now.soft | now.held, scales.rows * at.rows, 0.0)
    violation = max_abs(jnp.where(now.held, rows, 0.0))
    multipliers = jnp.where(now.soft, now.y, 1.0)
    system = NewtonSystem(
        model.hessian(now.x, y).scaled(scales.objective * scales.columns, scales.columns),
        at.jacobian.scaled(scales.rows, scales.columns),
        jnp.where(now.soft, now.y / now.slacks, 0.0),
    )
    primal = -scales.objective * scales.columns * at.stationarity(y)
    wanted = jnp.where(now.soft, now.level / multipliers, 0.0)
    # Curved dependent rows disagree by the square of the distance from where they hold.
    distance = jnp.minimum(jnp.minimum(violation, now.stride), 1.0)
    least = 0.0 if isinstance(model, AffineModel) else distance**2
    dx, dy, yielded = _direction(model, now, system, (primal, -rows - wanted), least, always_pivot)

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
    size, tolerance = jnp.maximum(1.0, max_abs(now.x / scales.columns)), eps**CONVERGED_EXPONENT
    residual = jnp.maximum(max_abs(primal) / jnp.maximum(size, max_abs(now.y)), violation / size)
    # A slack is no more accurate than its row, and neither is a multiplier that depends on it.
    allowed = jnp.clip(SUM_ROUNDOFFS * eps * size / now.slacks, tolerance, _MOST_EXCUSED)
    settled = jnp.all(jnp.maximum(jnp.abs(of_y), jnp.abs(of_slacks)) <= allowed)
    return following, settled & (residual <= tolerance) & (yielded <= tolerance**2 * size)


def _direction(
    model: Model,
    now: Iterate,
    system: NewtonSystem,
    right: tuple[Array, Array],
    least: Array | float,
    always_pivot: Array,
) -> tuple[Array, Array, Array]:
    """`dx`, `dy`, and how far the held rows have given way for want of pivoting.

    Args:
        system: With the weights of the soft rows alone.
        least: The least stabilization of the held rows.
    """
    eps, dense = epsilon(now.x), model.analysis is None
    stiffest = jnp.max(system.weights, initial=1.0)
    loosest = jnp.min(jnp.where(now.soft, system.weights, 1.0), initial=1.0)
    shift = jnp.minimum(eps**_SHIFT_EXPONENT, loosest / _APART)

    def solve(method: Method, stabilization: Array) -> tuple[Array, Array, Array]:
        holding = 1 / jnp.maximum(stabilization, least)
        whole = replace(system, weights=jnp.where(now.held, holding, system.weights))
        factors = whole.assemble(method).factor(shift)
        return *whole.solve(factors, shift, *right), factors.ok

    def pivoted() -> tuple[Array, Array, Array]:
        small = eps ** (_PIVOTED_EXPONENT if dense else _UNPIVOTED_EXPONENT)
        dx, dy, _ = solve(Method.PIVOTED, jnp.minimum(small, 1 / (_APART * stiffest)))
        return dx, dy, jnp.zeros_like(shift)

    if not (dense and model.is_minimization):
        return pivoted()
    small = jnp.minimum(eps**_UNPIVOTED_EXPONENT, 1 / (_WELL_APART * stiffest))
    dx, dy, ok = solve(Method.DEFINITE, small)
    yielded = small * max_abs(jnp.where(now.held, dy, 0.0))
    roundoff = eps * jnp.where(jnp.any(now.held), 1 / small, stiffest)
    serves = ok & ~always_pivot & (_WELL_APART * roundoff < loosest)
    return lax.cond(serves, lambda: (dx, dy, yielded), pivoted)
