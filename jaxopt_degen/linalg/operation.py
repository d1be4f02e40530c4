"""A step of linear algebra that has two back ends: the CPU kernel, and JAX alone.

It is a JAX primitive, so the back end is chosen when a program is lowered for a platform, and the
other one costs nothing. Under `vmap` the batch becomes the last axis, which is what the kernel
vectorizes over.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxopt_degen.native import kernel

Shape = tuple[int, ...]

PRIMITIVE_NAME = "jaxopt_degen_linalg"


class Operation(abc.ABC):
    """A function of arrays of one dtype. Subclasses are frozen dataclasses."""

    @abc.abstractmethod
    def shapes(self, *operands: Shape) -> list[Shape]:
        """The shapes of the results."""

    @abc.abstractmethod
    def portable(self, *operands: Array) -> list[Array]:
        """The results for one problem, computed by JAX."""

    @abc.abstractmethod
    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        """The kernel's handler, and the index arrays that it takes first."""

    def __call__(self, *operands: Array) -> list[Array]:
        dtype = jnp.result_type(*operands)
        arrays = [jnp.asarray(operand, dtype) for operand in operands]
        return _primitive.bind(*arrays, operation=self, batched=False)


def count_negative(pivots: Array) -> Array:
    """The inertia as a factorization reports it: NaN if a pivot is zero or not finite."""
    regular = jnp.isfinite(pivots) & jnp.isfinite(1 / pivots)
    return jnp.sum(jnp.where(regular, (pivots < 0).astype(pivots.dtype), jnp.nan))


def _results(*operands: Any, operation: Operation, batched: bool) -> list[Any]:
    lanes = operands[0].shape[-1:] if batched else ()
    shapes = operation.shapes(*(a.shape[:-1] if batched else a.shape for a in operands))
    return [jax.core.ShapedArray((*shape, *lanes), operands[0].dtype) for shape in shapes]


def _portable(*operands: Array, operation: Operation, batched: bool) -> list[Array]:
    function = jax.vmap(operation.portable, -1, -1) if batched else operation.portable
    return function(*operands)


def _on_cpu(*operands: Array, operation: Operation, batched: bool) -> list[Array]:
    lanes = operands[0].shape[-1] if batched else 1
    if kernel.absence() or lanes == 0:
        return _portable(*operands, operation=operation, batched=batched)
    results = _results(*operands, operation=operation, batched=batched)
    handler, indices = operation.native()
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    return kernel.call(handler, shapes, [*indices, *operands], lanes)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, operation: Operation, batched: bool
) -> tuple[list[Array], list[int]]:
    count = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    arrays = [
        jnp.broadcast_to(a[..., None], (*a.shape, count))
        if axis is None
        else jnp.moveaxis(a, axis, -1)
        for a, axis in zip(operands, axes, strict=True)
    ]
    lanes = arrays[0].shape[-1 - batched :]
    merged = [a.reshape(*a.shape[: -len(lanes)], math.prod(lanes)) for a in arrays]
    results = _primitive.bind(*merged, operation=operation, batched=True)
    results = [result.reshape(*result.shape[:-1], *lanes) for result in results]
    return results, [result.ndim - 1 for result in results]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    # Only the operands that move are differentiated, so that the result can be transposed.
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def function(*values: Array) -> list[Array]:
        changed = dict(zip(moving, values, strict=True))
        return _portable(*(changed.get(k, primal) for k, primal in enumerate(primals)), **params)

    _, slopes = jax.jvp(function, [primals[k] for k in moving], [tangents[k] for k in moving])
    return _primitive.bind(*primals, **params), slopes


@functools.partial(jax.jit, static_argnames=("operation", "batched"))
def _compiled(*operands: Array, operation: Operation, batched: bool) -> list[Array]:
    return _primitive.bind(*operands, operation=operation, batched=batched)


def _eagerly(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, **params)


_primitive = Primitive(PRIMITIVE_NAME)
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_results)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
kernel.register_lowerings(_primitive, _portable, _on_cpu)
