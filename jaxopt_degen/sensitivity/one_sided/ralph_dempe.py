"""Ralph and Dempe, "Directional derivatives of the solution of a parametric nonlinear program".

Let the active rows drift at the rate `r`. Among all multipliers, take a `y` with the most `y' r`: a
linear program. The derivative `d` then solves the problem's linearization at `y`, with the rows of
positive multipliers held at `J d + r = 0` and the other active ones at most 0: a quadratic program.

Without constant rank, multipliers that tie in the first program give different `d`. The right one
also has the most `y' q`, where `q` is the second derivative of the rows along `d`. That is the same
linear program once more.

A multiplier is optimal exactly if its rows can be held, so a linear program is solved only after
that has failed. All these problems have one shape, and take turns in one compiled solve.
"""

import enum
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.model import Model
from jaxopt_degen.sensitivity.one_sided.affine import Affine, solve_affine
from jaxopt_degen.sensitivity.one_sided.cone import Cone, all_rows
from jaxopt_degen.status import PROMISE
from jaxopt_degen.trees import epsilon, max_abs, pseudorandom, record, select

# Two changes of multiplier take eleven turns. More are a sign of a cycle.
_MOST_TURNS = 14

# The linear program gets a proximal term of eps to this power. Without one, rows that are dependent
# only to roundoff would make it unbounded. A second turn from the first one's solution removes it.
_PROXIMAL_EXPONENT = 0.4

# A force in the linear program counts if it is this many times the noise.
_MARGIN = 10.0

# To test that `d` is unique, its problem is perturbed by eps to these powers. It is if the first
# moves it by at most `_STIFF` times as much, or the second `_PROPORTIONAL` times as far.
_SMALL_EXPONENT, _LARGE_EXPONENT = 0.45, 0.25
_STIFF, _PROPORTIONAL = 10.0, 3.0

# Speeds below this share of the parameter's own are not scaled up, since they may be roundoff.
_LEAST_SPEED = 0.01

# The error in x may change the curvature along `d`, or the force of the rows on it, by this share.
_RESOLVED = 0.1


class Stage(enum.IntEnum):
    """Which problem is solved next."""

    CONE = 0
    """The quadratic program."""
    MULTIPLIER = 1
    """The linear program."""
    TIE = 2
    """Whether the rows of this multiplier can be held to second order."""
    PERTURB = 3
    """The quadratic program with a small perturbation, to test that `d` is unique."""
    PERTURB_MORE = 4
    DONE = 5
    FAILED = 6


@record
class Slope:
    """
    Attributes:
        d: The derivative of the user's unknowns, and 0 for any others.
        speed: The size that `d` is accurate beside.
        tight: The active rows that stay so along it.
    """

    d: Array
    speed: Array
    tight: Array
    found: Array


@record
class _Search:
    """
    Attributes:
        held: The rows of every multiplier that is known to be optimal for the drift.
        rows, gains: The rows of the linear program, and what it gains on each.
        centre: That of its proximal term.
        tied: Whether a quadratic program has been solved, so that only ties are left.
        chosen: Whether `y` comes from a linear program.
        nudged: How far the nudge moved `d`.
    """

    stage: Array
    turns: Array
    y: Array
    held: Array
    d: Array
    rows: Array
    gains: Array
    centre: Array
    tied: Array
    chosen: Array
    nudged: Array


def one_sided(
    model_at: Callable[[Array], Model],
    cone: Cone,
    parameter_speed: Array,
    usable: Array,
    unknowns: int,
) -> Slope:
    """The derivative of x in `t >= 0` at `model_at(0)`.

    Args:
        parameter_speed: The relative speed of the parameter.
        usable: Whether the point is a solution. If not, nothing is solved.
        unknowns: How many are the user's. Those of a lifting follow, and need not be unique.
    """
    model, x = cone.model, cone.x
    shown = (jnp.arange(x.size) < unknowns).astype(x.dtype)
    precision, zero = Precision(epsilon(x)), jnp.zeros((), x.dtype)
    # The error in x tilts curved rows. Those that should be parallel must pass for it.
    tilts, one = cone.error * cone.curvatures, jnp.ones_like(zero)
    tol = jnp.clip(max_abs(tilts), precision.zero, precision.eps**0.5)

    def rate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda t: jax.jvp(function, (t,), (one,))[1]

    def of_active(values: Array) -> Array:
        return jnp.where(cone.active, cone.factors * values, 0.0)

    def pull(y: Array) -> Array:
        """How the parameter changes the stationarity of `y`."""
        return rate(lambda t: model_at(t).stationarity(x, cone.factors * y))(zero)

    drift = of_active(rate(lambda t: all_rows(model_at(t), x))(zero))
    least_speed = jnp.maximum(max_abs(drift), _LEAST_SPEED * parameter_speed)
    least_speed = jnp.where(least_speed > 0, least_speed, one)
    force, stiffness = max_abs(cone.y), max_abs(cone.gradient / cone.size)
    slope = -cone.jacobian.transpose_times(cone.y + cone.faint) * inverse(force)

    def turn(search: _Search) -> _Search:
        stage, y = search.stage, search.y
        hessian, vector = model.hessian(x, cone.factors * y), pull(y)
        # The units of `d` and of the force on it. Rows may hold it where no curvature does.
        curvature = max_abs(hessian.row_norms())
        resistance = jnp.maximum(curvature, stiffness)
        speed = jnp.maximum(least_speed, max_abs(vector) * inverse(resistance))
        curvature = jnp.maximum(curvature, precision.clear * stiffness)
        unit = inverse(jnp.maximum(curvature * speed, max_abs(vector)))
        hessian = hessian.scaled(jnp.full_like(x, unit * speed))
        linear, tie = stage == Stage.MULTIPLIER, stage == Stage.TIE
        nudge = precision.eps ** jnp.where(
            stage == Stage.PERTURB_MORE, _LARGE_EXPONENT, _SMALL_EXPONENT
        )
        nudge = jnp.where(stage >= Stage.PERTURB, nudge, zero)
        proximal = precision.eps**_PROXIMAL_EXPONENT
        quadratic = Affine(
            matrix=hessian,
            shift=zero,
            vector=unit * vector + nudge * shown * pseudorandom(x.size).astype(x.dtype),
            offsets=drift * inverse(speed),
            present=cone.active,
            held=search.held,
        )
        auxiliary = Affine(
            matrix=hessian.scaled(jnp.zeros_like(x)),
            shift=jnp.where(linear, proximal, one),
            vector=jnp.where(linear, slope - proximal * search.centre, 0.0),
            offsets=search.gains,
            present=search.rows,
            held=cone.is_equality | (tie & (y > 0)),
        )
        problem = select(linear | tie, auxiliary, quadratic)
        # Second derivatives inherit the error of `d`.
        own_tol = jnp.where(search.tied & (linear | tie), PROMISE * tol, tol)
        own_tol = jnp.minimum(own_tol, precision.eps**0.5)
        d, multipliers, solved = solve_affine(cone, problem, own_tol)
        slack = -(cone.jacobian.times(d) + problem.offsets)

        def go(stage: Stage | Array, **changes: Array) -> _Search:
            return replace(search, stage=jnp.int32(stage), **changes)

        # The quadratic program.
        if model.is_minimization:
            solved &= (stage != Stage.CONE) | cone.is_convex(hessian, search.held)
        length = jnp.maximum(1.0, max_abs(d))
        solved &= (stage != Stage.CONE) | (max_abs(tilts * multipliers) <= _RESOLVED * length)
        tight = cone.active & (search.held | (slack <= precision.eps**0.5 * length))
        found = go(Stage.PERTURB, d=speed * d, rows=tight, tied=jnp.bool_(True))
        if model.constraints:
            second = rate(rate(lambda t: all_rows(model_at(t), x + t * speed * d)))(zero)
            second = jnp.where(tight, of_active(second), 0.0)
            terms = (speed * length) ** 2 * jnp.maximum(max_abs(cone.curvatures), _LEAST_SPEED)
            gains = second * inverse(jnp.maximum(max_abs(second), terms))
            found = replace(found, stage=jnp.int32(Stage.TIE), gains=gains)
        choose = go(Stage.MULTIPLIER, centre=jnp.zeros_like(x))
        after_cone = select(solved, found, select(search.chosen, go(Stage.FAILED), choose))

        # The linear program.
        # A slope as faint as a multiplier that counts as 0 would lead on for ever.
        faint = jnp.where(jnp.any(search.centre != 0), max_abs(cone.faint) * inverse(force), 0.0)
        negligible = _MARGIN * jnp.maximum(own_tol, faint)
        settled = proximal * max_abs(d - search.centre) <= negligible
        positive = search.rows & (multipliers > jnp.maximum(slack, negligible))
        chosen = go(
            Stage.CONE,
            y=jnp.where(cone.is_equality | positive, force * multipliers, 0.0),
            held=cone.is_equality | positive | (search.tied & search.held),
            chosen=jnp.bool_(True),
        )
        after_linear = select(settled, chosen, go(Stage.MULTIPLIER, centre=d))

        # The tests.
        moved = max_abs(shown * (d - search.d * inverse(speed))) / length
        stiff = moved <= _STIFF * nudge
        after_nudge = go(jnp.where(stiff, Stage.DONE, Stage.PERTURB_MORE), nudged=moved)
        after_larger = go(
            jnp.where(moved >= _PROPORTIONAL * search.nudged, Stage.DONE, Stage.FAILED)
        )

        following = select(stage == Stage.PERTURB, after_nudge, after_larger)
        following = select(solved, select(linear, after_linear, following), go(Stage.FAILED))
        following = select(tie, select(solved, go(Stage.PERTURB), choose), following)
        following = select(stage == Stage.CONE, after_cone, following)
        return replace(following, turns=search.turns + 1)

    first = jnp.where(jnp.any(~cone.is_equality & (cone.y < 0)), Stage.MULTIPLIER, Stage.CONE)
    start = _Search(
        stage=jnp.int32(jnp.where(usable & cone.has_multipliers, first, Stage.FAILED)),
        turns=jnp.int32(0),
        y=cone.y,
        held=cone.is_equality | (cone.y > 0),
        d=jnp.zeros_like(x),
        rows=cone.active,
        gains=drift * inverse(least_speed),
        centre=jnp.zeros_like(x),
        tied=jnp.bool_(False),
        chosen=jnp.bool_(False),
        nudged=zero,
    )
    end = lax.while_loop(lambda s: (s.stage < Stage.DONE) & (s.turns < _MOST_TURNS), turn, start)
    driven = max_abs(end.d) <= PROMISE * least_speed
    found = (end.stage == Stage.DONE) & (driven | _is_resolved(cone, end))
    return Slope(shown * end.d, jnp.maximum(least_speed, max_abs(end.d)), end.rows, found)


def _is_resolved(cone: Cone, end: _Search) -> Array:
    """Whether the curvature along `d` is real. That of x^4 comes from the error in x alone."""
    model, y = cone.model, cone.factors * end.y

    def along(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: jnp.sum(end.d * model.stationarity(x, y)), (x,), (end.d,))

    slope, curvature = along(cone.x)
    step = jnp.where(curvature > 0, -slope * inverse(curvature), 0.0)
    _, beyond = along(model.clip(cone.x + step * end.d))
    return jnp.abs(beyond - curvature) <= _RESOLVED * jnp.abs(curvature)
