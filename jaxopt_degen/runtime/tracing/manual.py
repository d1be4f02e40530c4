"""Run within the caller's `shard_map`, whose types say along which axes a value differs.

A solver's loops start from constants and end on values that differ, which that check refuses. So
a solve runs unchecked, as on one device, and its results are declared to differ wherever any of its
inputs does.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxopt_degen.trees import PyTree

T = TypeVar("T")


def unchecked(function: Callable[[], T]) -> T:
    """`function()`, which only traces, without the collectives that the check would insert."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function()
    results = []
    jax.eval_shape(_without_check(lambda: results.append(function())))
    return results[0]


def on_each_device(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)` within a `jit`, where it closes over no traced value."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*args)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(args)))

    # What all devices share is first made to differ, so that its gradient is summed over them.
    def as_shared(leaf: Any) -> Any:
        return _declare(lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying"), frozenset())

    results = _without_check(functools.partial(function, *jax.tree.map(as_shared, args)))()
    return jax.tree.map(lambda leaf: _declare(leaf, axes), results)


def _without_check(function: Callable[[], PyTree]) -> Callable[[], PyTree]:
    return jax.shard_map(
        function, in_specs=(), out_specs=PartitionSpec(), axis_names=set(), check_vma=False
    )


def _varying(value: Any) -> frozenset[Any]:
    kind: Any = value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)
    return kind.manual_axis_type.varying


def _declare(array: Array, axes: frozenset[Any]) -> Array:
    """The same numbers on each device, with the type of an array that differs along `axes`."""
    return array if _varying(array) == axes else _primitive.bind(array, axes=axes)


_primitive = Primitive("jaxopt_degen_declare")
_primitive.def_impl(lambda array, axes: array)
_primitive.def_abstract_eval(
    lambda aval, axes: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
)
ad.deflinear2(_primitive, lambda change, array, axes: [_declare(change, _varying(array.aval))])
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, lambda _, array, axes: [array])
