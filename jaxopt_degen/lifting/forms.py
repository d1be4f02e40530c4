"""The unknowns and the rows that stand for one kink.

`monotone` says whether an upper bound on the kink serves as well as its value. It is True if the
code shows that, and otherwise an array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A norm this small at the start is a rounded 0.
_ROUNDED_ZERO = 1e-12

# The factors of a norm have a saddle at 0. A warm start keeps this share of the cold one's scale.
_LEAST_SCALE = 0.1


class Unknowns(NamedTuple):
    """A maximum and weights on its candidates, or the two factors of a norm's vector."""

    scalar: Array
    vector: Array


class Rows(NamedTuple):
    """Equalities, inequalities and the two sides of pairs, each flat."""

    eq: Array
    ineq: Array
    u: Array
    v: Array


def _rows(like: Array, **given: Array) -> Rows:
    return Rows(*(given.get(name, jnp.zeros(0, like.dtype)).ravel() for name in Rows._fields))


def maximum(candidates: Array, hidden: Unknowns, monotone: bool | Array) -> tuple[Array, Rows]:
    """The value is above every candidate. Unless that is enough, it also touches one."""
    value, weights = hidden
    if monotone is True:
        return value, _rows(value, ineq=candidates - value[None])
    gaps = jnp.where(candidates == -jnp.inf, 1.0, value[None] - candidates)
    if len(gaps) == 2:
        return value, _rows(value, u=gaps[0], v=gaps[1])
    return value, _rows(value, eq=weights.sum(0) - 1, u=gaps, v=weights)


def maximum_start(candidates: Array, always_monotone: bool) -> Unknowns:
    value = candidates.max(0)
    if always_monotone or len(candidates) == 2:
        return Unknowns(value, candidates[:0])
    largest = (candidates == value[None]).astype(value.dtype)
    return Unknowns(value, largest / largest.sum(0, keepdims=True))


def norm(components: Array, hidden: Unknowns, monotone: bool | Array) -> tuple[Array, Rows]:
    """With `z = a v`, the mean of `a²` and `v'v` is at least `|z|`, and equals it if they agree.

    At `z = 0` the curvature in `(a, v)` is positive just if the force on `z` is too weak to move
    it. With a length and a direction as factors, `z = 0` would be a local minimum for any force.
    """
    a, v = hidden
    first, second = a * a, jnp.sum(v * v, 0)
    eq = components - a[None] * v
    if monotone is not True:
        eq = jnp.concatenate([eq, jnp.where(monotone, 0.0, first - second)[None]])
    return (first + second) / 2, _rows(eq, eq=eq)


def norm_start(components: Array, cold: Array | None) -> Unknowns:
    """Factors away from their saddle. For a warm start, `cold` is the `a` of the cold one."""
    length = jnp.linalg.norm(components, axis=0)
    if cold is None:
        a = jnp.where(length > _ROUNDED_ZERO, jnp.sqrt(length), 1.0)
    else:
        a = jnp.maximum(jnp.sqrt(length), _LEAST_SCALE * cold)
    return Unknowns(a, components / a[None])
