"""The pseudo-inverse of a singular Newton matrix, from one factorization.

Let `S` invert `K + R`, where `R` is a tiny stabilizing diagonal. An eigenvalue `t` of `T = S R` is
1 on the null space of `K` and nearly 0 elsewhere, and `S = (1 - t) / K`. The polynomial

    f(t) = (1 - t)^p (1 + p t + p (p + 1) t^2 / 2 + ...)

cuts off the series of `(1 - t)^-p`, so it steps sharply from 1 to 0 as `t` passes the middle.
`f(T) / K` is therefore the inverse of `K` with its tiny singular values left out, and applying it
takes only solves with `S`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Factors, Method
from jaxopt_degen.linalg.refinement import MOST_STEPS, refine
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.trees import all_finite, blank, epsilon, irregular, max_abs, record, repeat

# Rows are stabilized by this many roundoffs. The root of that, 1e-7 in float64, is about the angle
# at which they turn from independent to dependent.
_ROW_ROUNDOFFS = 40.0

# Uncertain rows turn dependent at this many times their uncertainty.
_MARGIN = 3.0

# Curvature below eps to this power counts as none.
_FLAT_EXPONENT = 0.75

# The Hessian is scaled by eps to this power, so that pivots are taken from the rows. Taking them
# from the Hessian would square the angles between rows, and lose the small ones to roundoff.
_PIVOTING_EXPONENT = 0.25

# The factors `1 - T` come before `S`, between it and the series, and after that, since each of the
# two magnifies the roundoff in the null space. With this many of them and of the terms, `f` is
# within 1e-15 of 0 and of 1 a decade of angle to either side.
_BEFORE, _BETWEEN, _AFTER = 5, 3, 4
_TERMS = 11

# A solve is refined until its residual is eps to this power, and once more.
_REFINED_EXPONENT = 0.8

# Without pivoting, heavy rows blur the Hessian. They are made lighter by this factor at a time
# until a probe converges in these few passes, to this share of itself at least, or until they are
# stabilized by eps to this power.
_LIGHTER = 10.0
_PROBE_PASSES = 4
_PROBE_RESIDUAL = 1e-3
_LIGHTEST_EXPONENT = 0.5

# If the lightest rows still blur it, the Hessian is flat somewhere, and its shift must stand this
# far above their roundoff.
_ABOVE_BLUR = 100.0


@record
class _Stabilized:
    """The factors of `K + R`, where `R` has `shift` for the unknowns and `-slack` for the rows."""

    factors: Factors
    shift: Array
    slack: Array


def pseudoinverse(system: Saddle, right: Array, uncertainty: Array) -> Array:
    """The least-squares solution of least norm. See `solve_singular` for the arguments."""
    eps = epsilon(right)
    shift = jnp.asarray(eps**_FLAT_EXPONENT, right.dtype)
    slack = jnp.maximum(_ROW_ROUNDOFFS * eps, (_MARGIN * uncertainty) ** 2)
    if isinstance(system.hessian, SparseMatrix):
        stabilized = _heaviest(system, right, shift, slack)
    else:
        stabilized = _factor(system, right, shift, slack)
    primal, dual = system.split(jnp.ones_like(right))
    diagonal = jnp.concatenate([stabilized.shift * primal, -stabilized.slack * dual])
    return _filtered(lambda v: _solve(system, stabilized, diagonal * v)[0], right / diagonal)


def _filtered(apply: Callable[[Array], Array], start: Array) -> Array:
    """`f(T) T / (1 - T)` times `start`, in one loop so that `T` is compiled once."""
    series = _BEFORE + 1 + _BETWEEN
    power, after = series + _AFTER, series + _TERMS

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, vector, total = carry
        image, summing = apply(vector), (count >= series) & (count < after)
        term = jnp.maximum(count - series, 0) + 1
        ratio = jnp.where(summing, (power - 1 + term) / term, 1.0)
        vector = jnp.where(summing | (count == _BEFORE), ratio * image, vector - image)
        total = jnp.where(summing, total + vector, vector)
        negligible = max_abs(vector) <= epsilon(start) * max_abs(total)
        count = jnp.where(summing & negligible, after, count + 1)
        return count, jnp.where(count == after, total, vector), total

    first = jnp.zeros((), start.dtype), start, start
    return repeat(lambda carry: carry[0] < after + _AFTER, step, first)[1]


def _hessian_scale(system: Saddle) -> float:
    pivots = not isinstance(system.hessian, SparseMatrix)
    return epsilon(system.inverse_weights) ** _PIVOTING_EXPONENT if pivots else 1.0


def _factor(system: Saddle, right: Array, shift: Array, slack: Array) -> _Stabilized:
    scale = _hessian_scale(system)
    hessian = system.hessian.scaled(jnp.full_like(system.split(right)[0], scale))
    matrix = hessian.assemble(system.jacobian, scale * system.weights(slack), Method.PIVOTED)
    return _Stabilized(matrix.factor(scale * shift), shift, slack)


def _solve(
    system: Saddle, stabilized: _Stabilized, right: Array, passes: int = MOST_STEPS
) -> tuple[Array, Array]:
    """`S right` by refinement, and the relative residual that the last pass started from."""
    scale, (primal, dual) = _hessian_scale(system), system.split(right)
    weights, given = scale * system.weights(stabilized.slack), max_abs(right)

    def correct(solution: Array) -> tuple[Array, Array]:
        dx, dy = system.split(solution)
        top, bottom = system.times(dx, dy)
        top, bottom = primal - top - stabilized.shift * dx, dual - bottom + stabilized.slack * dy
        # A huge `dy` excuses no residual in the rows, to which it adds next to nothing.
        size = jnp.maximum(given, max_abs(dx))
        residual = jnp.maximum(
            max_abs(top) * inverse(jnp.maximum(size, max_abs(dy))), max_abs(bottom) * inverse(size)
        )
        more_dx, more_dy = stabilized.factors.solve(system.jacobian, weights, scale * top, bottom)
        return jnp.concatenate([more_dx, more_dy / scale]), residual

    end = refine(correct, jnp.zeros_like(right), epsilon(right) ** _REFINED_EXPONENT, passes)
    return end.solution, end.error


def _heaviest(system: Saddle, right: Array, shift: Array, slack: Array) -> _Stabilized:
    """The factors with the least stabilization of the rows that refinement can make accurate."""
    eps, (primal, dual) = epsilon(right), system.split(right)
    lightest = eps**_LIGHTEST_EXPONENT
    probe = jnp.concatenate([irregular(primal), jnp.zeros_like(dual)])

    def attempt(carry: tuple[Array, Array, _Stabilized]) -> tuple[Array, Array, _Stabilized]:
        slack = carry[1]
        raised = jnp.where(slack < lightest, shift, _ABOVE_BLUR * eps / lightest)
        stabilized = _factor(system, right, raised, jnp.minimum(slack, lightest))
        result, residual = _solve(system, stabilized, probe, _PROBE_PASSES)
        # Along a flat direction the result is so large that it would excuse any residual.
        allowed = jnp.minimum(eps**_REFINED_EXPONENT, _PROBE_RESIDUAL * inverse(max_abs(result)))
        accurate = all_finite(result) & (residual <= allowed)
        return ~accurate & (slack < lightest), _LIGHTER * slack, stabilized

    start = jnp.bool_(True), slack, blank(lambda: _factor(system, right, shift, slack))
    return repeat(lambda carry: carry[0], attempt, start)[2]
