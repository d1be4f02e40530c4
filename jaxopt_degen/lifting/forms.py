"""The unknowns and the rows that stand for one kink."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.lifting.monotonicity import ALWAYS, NEVER, Condition


class Unknowns(NamedTuple):
    """The value of a maximum or a norm, and weights on the candidates or a direction."""

    value: Array
    weights: Array


class Rows(NamedTuple):
    """Equalities, inequalities and the two sides of pairs, each flat."""

    eq: Array
    ineq: Array
    u: Array
    v: Array


def _rows(like: Array, **given: Array) -> Rows:
    return Rows(*(given.get(name, jnp.zeros(0, like.dtype)).ravel() for name in Rows._fields))


def maximum_rows(candidates: Array, hidden: Unknowns, monotone: Condition) -> Rows:
    """The value is above every candidate. Unless that is enough, it also touches one."""
    if monotone == ALWAYS:
        return _rows(candidates, ineq=candidates - hidden.value[None])
    gaps = jnp.where(candidates == -jnp.inf, 1.0, hidden.value[None] - candidates)
    if len(gaps) == 2:
        return _rows(gaps, u=gaps[0], v=gaps[1])
    return _rows(gaps, eq=hidden.weights.sum(0) - 1, u=gaps, v=hidden.weights)


def maximum_start(candidates: Array, monotone: Condition) -> Unknowns:
    value = candidates.max(0)
    if monotone == ALWAYS or len(candidates) == 2:
        return Unknowns(value, candidates[:0])
    largest = (candidates == value[None]).astype(value.dtype)
    return Unknowns(value, largest / largest.sum(0, keepdims=True))


def norm_rows(components: Array, hidden: Unknowns, monotone: Condition) -> Rows:
    """The vector is the value times a direction. Unlike `z'z <= t²`, this is regular at 0."""
    length, direction = hidden
    eq, excess = components - length[None] * direction, jnp.sum(direction**2, 0) - 1
    if monotone == ALWAYS:
        return _rows(eq, eq=eq, ineq=jnp.stack([-length, excess]))
    if monotone == NEVER:
        return _rows(eq, eq=jnp.concatenate([eq, excess[None]]), ineq=-length)
    return _rows(eq, eq=eq, u=length, v=-excess)


def norm_start(components: Array, monotone: Condition) -> Unknowns:
    length = jnp.linalg.norm(components, axis=0, keepdims=True)
    # At 0 any direction will do, and this one favours no structure of a problem.
    arbitrary = np.cos(np.arange(1.0, math.prod(components.shape) + 1) ** 2)
    arbitrary = arbitrary.reshape(components.shape)
    arbitrary = (arbitrary / np.linalg.norm(arbitrary, axis=0)).astype(length.dtype)
    return Unknowns(length[0], jnp.where(length > 0, components / length, arbitrary))
