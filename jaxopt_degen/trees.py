"""Frozen records that JAX can carry, and the few operations every layer needs on them."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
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


def max_abs(vector: Array) -> Array:
    """The infinity norm, which is 0 for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def all_finite(*arrays: Array) -> Array:
    """Whether no entry is NaN or infinite."""
    # A vectorized maximum may drop a NaN on the CPU, so norms are no test for one.
    return jnp.isfinite(sum(jnp.sum(array) for array in arrays))
