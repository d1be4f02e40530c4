"""Frozen records that JAX can carry, and the few operations every layer needs on them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
PyTree = Any


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `record` that belongs to its structure, and so to the key of `jit`."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def traced_once(function: F, static: tuple[str, ...] = ()) -> F:
    """`jax.jit`, for a function or method that a solve calls in several places with like types.

    Tracing a call takes as long as tracing one operator does, however long the function is.
    """
    return cast(F, jax.jit(function, static_argnames=static))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Leaves that they share cost nothing."""

    def leaf(a: Array, b: Array) -> Array:
        if a is b:
            return a
        # `lax.select` is one equation, where `jnp.where` is a call of up to four.
        plain = jnp.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b)
        return lax.select(condition, a, b) if plain else jnp.where(condition, a, b)

    return jax.tree.map(leaf, if_true, if_false)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a long body and a test that reads only one of the arrays it carries.

    XLA takes such an array for a counter, and to count the turns copies all that it depends on,
    in pass after pass. That can be most of its time. A test of two arrays is left alone.
    """
    return lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] >= 0),
        lambda carry: (body(carry[0]), carry[1] + 1),
        (start, jnp.int32(0)),
    )[0]


def blank(function: Callable[[], T]) -> T:
    """Zeros in the form of `function`'s result, to start a loop that will compute it."""
    return jax.tree.map(lambda leaf: _zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return lax.broadcast(np.zeros((), dtype), shape)


@traced_once
def max_abs(vector: Array) -> Array:
    """The infinity norm, which is 0 for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0.0)


@traced_once
def magnitude(array: Array) -> Array:
    """`|array|`, with 0 for an entry that is not finite."""
    size = lax.abs(array)
    return lax.select(
        lax.lt(size, np.array(np.inf, size.dtype)), size, _zeros(size.shape, size.dtype)
    )


@traced_once
def norm(vector: Array) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(vector * vector))


def epsilon(array: Array) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


@traced_once
def power_of_two(size: Array) -> Array:
    """Round a positive `size` down to one. The kernel's machine cannot run every `frexp`."""
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{8 * size.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(size.dtype).nmant), size.dtype)


@traced_once
def all_finite(*arrays: Array) -> Array:
    """Whether no entry is NaN or infinite."""
    # A vectorized maximum may drop a NaN on the CPU, so norms are no test for one.
    return jnp.isfinite(sum(jnp.sum(array) for array in arrays))


def irregular(like: Array) -> np.ndarray:
    """A fixed vector of entries up to 1, which no structure of a problem is likely to cancel."""
    return np.cos(np.arange(1.0, like.size + 1) ** 2).astype(like.dtype)


def pseudorandom(*shape: int, seed: int = 0) -> np.ndarray:
    """Like `irregular`, but of any shape and with no entry below 1/2 in magnitude."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, shape)
    return draws + np.copysign(0.5, draws)
