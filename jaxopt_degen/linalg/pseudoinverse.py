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
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Factors, Method
from jaxopt_degen.linalg.saddle import Saddle, irregular
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.trees import all_finite, blank, epsilon, max_abs, record

# Rows are stabilized by this many roundoffs. The root of that, 3e-8 in float64, is about the angle
# at which they turn from independent to dependent.
_ROW_ROUNDOFFS = 4.0

# Uncertain rows turn dependent at this many times their uncertainty.
_MARGIN = 3.0

# Curvature below eps to this power counts as none.
_FLAT_EXPONENT = 0.75

# The Hessian is scaled by eps to this power, so that pivots are taken from the rows. Taking them
# from the Hessian would square the angles between rows, and lose the small ones to roundoff.
_PIVOTING_EXPONENT = 0.25

# The factors `1 - T` that clear the right-hand side and the result of the null space, and the most
# terms of the series. With these, `f` is within 1e-9 of 0 and of 1 a decade of angle either side.
_BEFORE, _AFTER = 4, 3
_MOST_TERMS = 24

# Without pivoting, heavy rows blur the Hessian. They are made lighter by this factor at a time
# until a solve is accurate to eps to the first power, or they are stabilized by eps to the second.
_LIGHTER = 10.0
_ACCURATE_EXPONENT = 0.4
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
    power, eps = _BEFORE + 1 + _AFTER, epsilon(start)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, vector, total = carry
        image, in_series = apply(vector), count >= power
        ratio = jnp.where(in_series, count / (count - power + 1), 1.0)
        vector = jnp.where(in_series | (count == _BEFORE), ratio * image, vector - image)
        return count + 1, vector, jnp.where(in_series, total + vector, vector)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        count, vector, total = carry
        return (count < power + _MOST_TERMS) & (max_abs(vector) > eps * max_abs(total))

    return lax.while_loop(unfinished, step, (jnp.zeros((), start.dtype), start, start))[2]


def _hessian_scale(system: Saddle) -> float:
    pivots = not isinstance(system.hessian, SparseMatrix)
    return epsilon(system.compliance) ** _PIVOTING_EXPONENT if pivots else 1.0


def _factor(system: Saddle, right: Array, shift: Array, slack: Array) -> _Stabilized:
    scale = _hessian_scale(system)
    hessian = system.hessian.scaled(jnp.full_like(system.split(right)[0], scale))
    matrix = hessian.assemble(system.jacobian, scale * system.weights(slack), Method.PIVOTED)
    return _Stabilized(matrix.factor(scale * shift), shift, slack)


def _solve(system: Saddle, stabilized: _Stabilized, right: Array) -> tuple[Array, Array]:
    """`S right` with one refinement, and what that changed in `dx`."""
    scale, (primal, dual) = _hessian_scale(system), system.split(right)
    weights = scale * system.weights(stabilized.slack)

    def refine(carry: tuple[int, Array, Array, Array]) -> tuple[int, Array, Array, Array]:
        count, dx, dy, _ = carry
        top, bottom = system.times(dx, dy)
        top, bottom = primal - top - stabilized.shift * dx, dual - bottom + stabilized.slack * dy
        more_dx, more_dy = stabilized.factors.solve(system.jacobian, weights, scale * top, bottom)
        return count + 1, dx + more_dx, dy + more_dy / scale, more_dx

    start = 0, jnp.zeros_like(primal), jnp.zeros_like(dual), jnp.zeros_like(primal)
    _, dx, dy, change = lax.while_loop(lambda carry: carry[0] < 2, refine, start)
    return jnp.concatenate([dx, dy]), change


def _heaviest(system: Saddle, right: Array, shift: Array, slack: Array) -> _Stabilized:
    """The factors with the least stabilization of the rows that refinement can make accurate."""
    eps, (primal, dual) = epsilon(right), system.split(right)
    lightest = eps**_LIGHTEST_EXPONENT
    probe = jnp.concatenate([irregular(primal), jnp.zeros_like(dual)])

    def attempt(carry: tuple[Array, Array, _Stabilized]) -> tuple[Array, Array, _Stabilized]:
        slack = carry[1]
        last = slack >= lightest
        raised = jnp.where(last, _ABOVE_BLUR * eps / lightest, shift)
        stabilized = _factor(system, right, raised, jnp.minimum(slack, lightest))
        result, change = _solve(system, stabilized, probe)
        size = jnp.maximum(max_abs(system.split(result)[0]), 1.0)
        accurate = all_finite(result) & (max_abs(change) <= eps**_ACCURATE_EXPONENT * size)
        return ~accurate & (slack < lightest), _LIGHTER * slack, stabilized

    start = jnp.bool_(True), slack, blank(lambda: _factor(system, right, shift, slack))
    return lax.while_loop(lambda carry: carry[0], attempt, start)[2]
