"""The JAX primitive that runs a function in the machine, on one problem or under any `vmap`.

The choice is made when a program is lowered for a platform, so the way not taken costs nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching

from jaxopt_degen.native import kernel
from jaxopt_degen.runtime.tracing.garbage import rarely_collecting
from jaxopt_degen.trees import PyTree
from jaxopt_degen.vm import calling
from jaxopt_degen.vm.assembly import assemble
from jaxopt_degen.vm.opcodes import Declined

Batched = Callable[[int, PyTree, PyTree], PyTree]
"""From a count, which arguments have a leading axis of that length, and those, to the results."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Function:
    """A function of flat arrays, and what stands in for the machine on a batch."""

    jaxpr: ClosedJaxpr
    dtype: np.dtype
    batched: Callable[[int, Sequence[bool], Sequence[Array]], list[Array]] | None

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.jaxpr.eqns)} equations>"


def run(function: Callable[..., PyTree], *args: PyTree, batched: Batched | None = None) -> PyTree:
    """`function(*args)`, which nothing may differentiate. It computes in its first float's dtype.

    Where the machine does not run it, XLA does: a batch through `batched`, or else through `vmap`.
    With `batched`, the function must close over no tracer.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves, structure = jax.tree.flatten(args)
    if closed.effects:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)(*leaves))
    traced = [k for k, c in enumerate(closed.consts) if isinstance(c, jax.core.Tracer)]
    operands = [*leaves, *(closed.consts[k] for k in traced)]

    def explicit(*arrays: Array) -> list[Array]:
        given = dict(zip(traced, arrays[len(leaves) :], strict=True))
        constants = [given.get(k, constant) for k, constant in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays[: len(leaves)])

    def flat(count: int, varies: Sequence[bool], arrays: Sequence[Array]) -> list[Array]:
        assert batched is not None
        return jax.tree.leaves(
            batched(count, *(jax.tree.unflatten(structure, a) for a in (varies, arrays)))
        )

    jaxpr = jax.make_jaxpr(explicit)(*operands) if traced else closed
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(shapes))
    dtype = next(dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
    whole = _Function(jaxpr, dtype, batched and flat)
    results = _primitive.bind(
        *operands, function=whole, count=None, varies=(False,) * len(operands)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def explain(function: Callable[..., PyTree], *args: PyTree, dtype: np.dtype) -> dict[str, str]:
    """The user's functions that XLA would run for the machine, each with the reason.

    Raises:
        Declined: If XLA would run all of `function`.
    """
    closed = jax.make_jaxpr(function)(*args)
    if closed.effects:
        raise Declined("it prints, or has other effects")
    pauses = assemble(closed, dtype, None).pauses
    return {pause.function.name: pause.function.reason for pause in pauses}


def _results(*_: Any, function: _Function, count: int | None, varies: Any) -> list[Any]:
    avals: list[Any] = function.jaxpr.out_avals
    batch = () if count is None else (count,)
    return [jax.core.ShapedArray((*batch, *aval.shape), aval.dtype) for aval in avals]


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    function: _Function,
    count: int | None,
    varies: tuple[bool, ...],
) -> tuple[list[Array], list[int]]:
    """Nested batches become one."""
    outer = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    batch = (outer,) if count is None else (outer, count)
    total = outer * (1 if count is None else count)

    def merged(array: Array, axis: int | None, inside: bool) -> Array:
        if axis is None and not inside:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if inside or count is None else array[:, None]
        shape = array.shape[len(batch) :]
        return jnp.broadcast_to(array, (*batch, *shape)).reshape(total, *shape)

    either = tuple(inside or axis is not None for inside, axis in zip(varies, axes, strict=True))
    arrays = map(merged, operands, axes, varies)
    results = _primitive.bind(*arrays, function=function, count=total, varies=either)
    return [result.reshape(*batch, *result.shape[1:]) for result in results], [0] * len(results)


def _in_xla(
    *operands: Array, function: _Function, count: int | None, varies: tuple[bool, ...]
) -> list[Array]:
    one = jaxpr_as_fun(function.jaxpr)
    if count is None:
        return one(*operands)
    if function.batched is not None:
        return function.batched(count, varies, operands)
    return jax.vmap(one, tuple(0 if flag else None for flag in varies))(*operands)


def _on_cpu(*operands: Array, **params: Any) -> list[Array]:
    function, count, varies = params["function"], params["count"], params["varies"]
    if kernel.absence() or count == 0:
        return _in_xla(*operands, **params)
    try:
        with rarely_collecting():
            program = assemble(
                function.jaxpr, function.dtype, None if count in (None, 1) else varies
            )
    except Declined:
        return _in_xla(*operands, **params)
    return calling.call(program, function.dtype, operands, varies, _results(**params), count or 1)


def _eagerly(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, **params))(*operands)


_primitive = Primitive("jaxopt_degen_run")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_results)
batching.primitive_batchers[_primitive] = _batch
kernel.register_lowerings(_primitive, _in_xla, _on_cpu)
