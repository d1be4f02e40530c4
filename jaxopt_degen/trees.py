"""Frozen records that JAX can carry, and the few operations every layer needs on them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
PyTree = Any


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `record` that belongs to its structure, and so to the key of `jit`."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Leaves that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a long body and a test that reads only one of the arrays it carries.

    XLA takes such an array for a counter, and to count the turns copies all that it depends on,
    in pass after pass. That can be most of its time. A test of two arrays is left alone.
    """
    return jax.lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] >= 0),
        lambda carry: (body(carry[0]), carry[1] + 1),
        (start, jnp.int32(0)),
    )[0]


def blank(function: Callable[[], T]) -> T:
    """Zeros in the form of `function`'s result, to start a loop that will compute it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def max_abs(vector: Array) -> Array:
    """The infinity norm, which is 0 for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def magnitude(array: Array) -> Array:
    """`|array|`, with 0 for an entry that is not finite."""
    return jnp.where(jnp.abs(array) < jnp.inf, jnp.abs(array), 0.0)


def norm(vector: Array) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(vector * vector))


def epsilon(array: Array) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def power_of_two(size: Array) -> Array:
    """The largest that is at most this positive `size`. The machine cannot run every `frexp`."""
    bits = jax.lax.bitcast_convert_type(size, np.dtype(f"int{8 * size.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(bits & -(1 << jnp.finfo(size.dtype).nmant), size.dtype)


def all_finite(*arrays: Array) -> Array:
    """Whether no entry is NaN or infinite."""
    # A vectorized maximum may drop a NaN on the CPU, so norms are no test for one.
    return jnp.isfinite(sum(jnp.sum(array) for array in arrays))


def irregular(like: Array) -> np.ndarray:
    """A fixed vector of entries up to 1, which no structure of a problem is likely to cancel."""
    return np.cos(np.arange(1.0, like.size + 1) ** 2).astype(like.dtype)
