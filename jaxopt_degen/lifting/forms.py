"""The unknowns and the rows that stand for one kink.

`monotone` says whether an upper bound on the kink serves as well as its value. It is True if the
code shows that, and otherwise an array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.sizes import ROUNDED_ZERO

# The factors of a norm have a saddle at 0, so a start there moves one of them this far. That sets
# its size: too small costs iterations, and too large lets the saddle pass for a solution.
_AT_THE_TIP = 1e-2

# A warm start keeps that factor at least this share of the cold start's.
_LEAST_SCALE = 0.1


class Unknowns(NamedTuple):
    """A maximum and those of groups of its candidates, or the two factors of a norm's vector."""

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
    """The value is above every candidate. Unless that is enough, it is the root of a tournament.

    Each match is one pair. With weights on all candidates instead, every tie would be a local
    minimum, since the weights could not shift without first going to a vertex.
    """
    if monotone is True:
        return hidden.scalar, _rows(candidates, ineq=candidates - hidden.scalar[None])
    winners = jnp.concatenate([hidden.scalar[None], hidden.vector])
    # A candidate of minus infinity takes no part, and a match of two such has a winner of 0.
    absent = ~_tournament(candidates != -jnp.inf)
    players, empty = jnp.concatenate([winners, candidates]), absent[: len(winners)]
    u, v = (jnp.where(absent[k::2], 1.0, winners - players[k::2]) for k in (1, 2))
    u, v = jnp.where(empty, winners, u), jnp.where(empty, 1 - winners, v)
    return hidden.scalar, _rows(candidates, u=u, v=v)


def maximum_start(candidates: Array, always_monotone: bool) -> Unknowns:
    if always_monotone:
        return Unknowns(candidates.max(0), candidates[:0])
    winners = _tournament(candidates)[: len(candidates) - 1]
    winners = jnp.where(winners == -jnp.inf, 0.0, winners)
    return Unknowns(winners[0], winners[1:])


def _tournament(candidates: Array) -> Array:
    """A binary heap that ends in the candidates: entry k is the larger of 2k + 1 and 2k + 2."""
    heap = jnp.concatenate([candidates[1:], candidates])
    for _ in range((len(candidates) - 1).bit_length()):
        heap = jnp.concatenate([jnp.maximum(heap[1::2], heap[2::2]), candidates])
    return heap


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


def norm_start(components: Array, monotone: bool | Array, cold: Array | None) -> Unknowns:
    """Factors away from their saddle. For a warm start, `cold` is the `a` of the cold one."""
    length = jnp.linalg.norm(components, axis=0)
    if cold is None:
        # Where a larger norm may be better, the saddle is one of the violation too, so go further.
        a = jnp.where(length > ROUNDED_ZERO, jnp.sqrt(length), jnp.where(monotone, _AT_THE_TIP, 1))
    else:
        a = jnp.maximum(jnp.sqrt(length), _LEAST_SCALE * cold)
    # An entry of 0 would get the size of `z` over `a`, and so large a size hides any violation.
    at_zero = (jnp.abs(components) <= ROUNDED_ZERO) & (cold is None)
    return Unknowns(a, jnp.where(at_zero, jnp.minimum(a, _AT_THE_TIP)[None], components / a[None]))
