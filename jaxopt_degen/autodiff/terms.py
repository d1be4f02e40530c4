"""One term of a function's Taylor series, computed by whichever modes JAX can apply to it.

A derivative of order `k` is linear in `k` directions and in weights on the results. Leaving one of
these open gives a vector: a forward-mode product if that is the weights, and a gradient if it is a
direction. The derivative is symmetric, so each of its `k` differentiations can be done in any mode,
and those that the function does not allow by a central difference.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree

from jaxopt_degen.runtime.tracing.equations import primitives
from jaxopt_degen.trees import PyTree, epsilon, max_abs, record, static

# So many directions are taken at a time. More would gain little speed, and each needs memory.
_LANES = 64

# Enough for the terms of the few problems that one process alternates between.
_CACHE_SIZE = 128

Direction = dict[int, Array]
"""A change of some of a function's inputs, by their places."""

_OfPoint = Callable[[list[Array]], PyTree]


class Mode(enum.Enum):
    FORWARD = "forward mode"
    REVERSE = "reverse mode"
    DIFFERENCE = "a difference"


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """One of the user's functions, from a list of arrays to a vector. The first array is `x`.

    Attributes:
        refused: For a set of its inputs, the modes that JAX has refused, with the errors.
    """

    name: str
    call: Callable[[list[Array]], Array]
    result: jax.ShapeDtypeStruct
    refused: dict[frozenset[int], dict[tuple[Mode, ...], Exception]] = dataclasses.field(
        default_factory=dict
    )

    def __repr__(self) -> str:
        return self.name


@record
class Frame:
    """The sizes of the unknowns, by which a difference steps, and the bounds that it keeps to."""

    size: Array
    lb: Array
    ub: Array


@record
class Term:
    """A derivative of `function` at `point`, applied to `directions`.

    Attributes:
        open: The inputs that one more direction would move. If there are none, `weights` is None.
    """

    point: list[Any]
    frame: Frame
    weights: Any
    directions: list[Direction]
    function: Function = static()
    open: tuple[int, ...] = static()


@dataclasses.dataclass(frozen=True)
class Plan:
    """The modes that compute a term, from the innermost, and the program that they make."""

    modes: tuple[Mode, ...]
    jaxpr: ClosedJaxpr


def plan(term: Term) -> Plan:
    """The best way to compute a term, of which only the shapes matter."""
    leaves, structure = jax.tree.flatten(term)
    return _plan(structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves))


@functools.lru_cache(_CACHE_SIZE)
def _plan(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Plan:
    term = jax.tree.unflatten(structure, shapes)
    inputs = frozenset(term.open).union(*term.directions)
    refused = term.function.refused.setdefault(inputs, {})
    refusals: dict[Mode, Exception] = {}
    for modes, transposed in _candidates(term):
        passes = modes + (Mode.REVERSE,) * transposed
        # A trial can take seconds, so none is made that begins as one that has failed.
        error = next(
            (refused[begins] for begins in refused if begins == passes[: len(begins)]), None
        )
        if error is None:
            try:
                jaxpr = traced(functools.partial(_compute, modes, transposed), term)
                return Plan(modes, jaxpr)
            except Exception as raised:  # JAX and other libraries refuse with errors of any type.
                error = refused[passes] = raised
        refusals.setdefault(modes[0], error)
    causes = "".join(
        f"\n- In {mode.value}: {str(error).strip().splitlines()[0]}"
        for mode, error in refusals.items()
    )
    raise TypeError(
        f"JAX cannot differentiate {term.function.name}.{causes}\nOne mode is enough, but it has "
        "to pass through the whole function. Give a callback its derivative with jax.custom_jvp "
        "or jax.custom_vjp. If a lax.while_loop and a custom_vjp are in one function, make the "
        "loop a lax.scan."
    ) from next(iter(refusals.values()))


def traced(function: Callable[..., PyTree], *args: PyTree) -> ClosedJaxpr:
    """The jaxpr of a derivative, or the error that JAX would raise now or when it compiles."""
    jaxpr = jax.make_jaxpr(function)(*args)
    if "custom_lin" in primitives(jaxpr):
        raise TypeError("A function with jax.custom_vjp has no forward mode.")
    return jaxpr


def mapped(function: Callable[..., PyTree], count: int) -> PyTree:
    """`function` of each index below `count`: several at a time, unless a callback forbids it."""
    indices = jnp.arange(count, dtype=jnp.int32)
    try:
        if count <= _LANES:
            return jax.vmap(function)(indices)
        return lax.map(function, indices, batch_size=_LANES)
    except NotImplementedError:
        return lax.map(function, indices)


def _candidates(term: Term) -> Iterator[tuple[tuple[Mode, ...], bool]]:
    """The modes to try, with whether to reach open weights by one more pass in reverse mode."""
    order = len(term.directions) + bool(term.open)
    if not order:
        yield (), False
    for exact in range(order, 0, -1):
        forward, reverse = (Mode.FORWARD,) * exact, (Mode.REVERSE,) * exact
        mixed = (Mode.REVERSE, *forward[1:])
        preferred = (mixed, reverse, forward) if term.open else (forward, mixed, reverse)
        for modes in dict.fromkeys(preferred):
            whole = modes + (Mode.DIFFERENCE,) * (order - exact)
            if not term.open and Mode.REVERSE in modes and term.function.result.size > _LANES:
                yield whole, True
            yield whole, False


def _compute(modes: tuple[Mode, ...], transposed: bool, term: Term) -> list[Array]:
    # Reverse mode needs a scalar, so the last pass in that mode is the one that is left open.
    reverse = [k for k, mode in enumerate(modes) if mode is Mode.REVERSE]
    opening = max(reverse, default=0) if term.open else None

    def with_weights(weights: Array | None) -> PyTree:
        def function(point: list[Array]) -> PyTree:
            result = term.function.call(point)
            return result if weights is None else jnp.sum(weights * result)

        derivative: _OfPoint = function
        directions = iter(term.directions)
        for k, mode in enumerate(modes):
            if k == opening:
                derivative = functools.partial(_gradient, mode, derivative, term.open)
            else:
                derivative = functools.partial(
                    _along, mode, derivative, next(directions), term.frame
                )
        return derivative(term.point)

    if term.open:
        return with_weights(term.weights)
    if not reverse:
        return [with_weights(None)]
    size, dtype = term.function.result.size, term.function.result.dtype
    if transposed:
        return [jax.grad(with_weights)(jnp.ones(size, dtype))]
    return [mapped(lambda k: with_weights(jax.nn.one_hot(k, size, dtype=dtype)), size)]


def restrict(function: _OfPoint, point: list[Array], places: Any) -> tuple[_OfPoint, list[Array]]:
    """`function` of the inputs in these places alone, and those inputs."""

    def restricted(inputs: list[Array]) -> PyTree:
        changed = dict(zip(places, inputs, strict=True))
        return function([changed.get(k, value) for k, value in enumerate(point)])

    return restricted, [point[k] for k in places]


def _gradient(
    mode: Mode, function: _OfPoint, places: tuple[int, ...], point: list[Array]
) -> list[Array]:
    restricted, inputs = restrict(function, point, places)
    if mode is Mode.REVERSE:
        return jax.grad(restricted)(inputs)
    flat, unravel = ravel_pytree(inputs)

    def slope(k: Array) -> Array:
        unit = unravel(jax.nn.one_hot(k, flat.size, dtype=flat.dtype))
        return jax.jvp(restricted, (inputs,), (unit,))[1]

    return unravel(mapped(slope, flat.size).astype(flat.dtype))


def _along(
    mode: Mode, function: _OfPoint, direction: Direction, frame: Frame, point: list[Array]
) -> PyTree:
    restricted, inputs = restrict(function, point, direction)
    changes = list(direction.values())
    if mode is Mode.FORWARD:
        return jax.jvp(restricted, (inputs,), (changes,))[1]
    if mode is Mode.DIFFERENCE:
        return _difference(restricted, inputs, direction, frame)
    value, pullback = jax.vjp(restricted, inputs)
    pairs = zip(pullback(jnp.ones_like(value))[0], changes, strict=True)
    return functools.reduce(operator.add, (jnp.sum(a * b).astype(value.dtype) for a, b in pairs))


def _difference(
    function: _OfPoint, inputs: list[Array], direction: Direction, frame: Frame
) -> PyTree:
    """A central difference. Its step, eps^(1/3) of a size, balances truncation and roundoff."""

    def size(place: int, value: Array) -> Array:
        typical = frame.size if place == 0 else jnp.mean(jnp.abs(value))
        return jnp.maximum(jnp.abs(value), jnp.where(typical > 0, typical, 1.0))

    moves = list(zip(direction, inputs, direction.values(), strict=True))
    rates = [
        max_abs(change / size(k, value)).astype(frame.size.dtype) for k, value, change in moves
    ]
    rate = jnp.max(jnp.stack(rates)) / max(map(epsilon, inputs)) ** (1 / 3)
    rate = jnp.where(rate > 0, rate, 1.0)

    def moved(place: int, value: Array, change: Array, side: Array) -> Array:
        step = change / rate.astype(value.dtype)
        if place != 0:
            return value + side.astype(value.dtype) * step
        # On a bound both points move inwards. Between bounds that are closer there is no choice.
        lb, ub = frame.lb + jnp.abs(step), frame.ub - jnp.abs(step)
        inside = jnp.clip(jnp.clip(value, lb, ub) + side * step, frame.lb, frame.ub)
        return jnp.where(lb <= ub, inside, value + side * step)

    # A loop, so that the function is compiled once.
    sides = jnp.array([1, -1], rate.dtype)
    ends = lax.map(lambda side: function([moved(*move, side) for move in moves]), sides)
    return jax.tree.map(lambda end: (end[0] - end[1]) * (rate / 2).astype(end.dtype), ends)
