"""Read NumPy arrays as they are now, whatever is written to them earlier or later.

JAX converts a NumPy array to the precision of the moment, and reuses the result for as long as
anything holds it: also once the array has been written to, or the precision has changed. And a
compiled call returns before it has read its NumPy arguments.
"""

import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxopt_degen.trees import PyTree

# Each conversion that a trace used, and the copy that stands in for it.
_Copies = list[tuple[weakref.ref[np.ndarray], np.ndarray]]

# The array that each long-lived conversion was made from, if any, by the conversion's `id`.
_sources: dict[int, weakref.ref[Any] | None] = {}


def copied(tree: PyTree) -> PyTree:
    """`tree` with copies of its NumPy arrays, which the caller may then write to."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def current_jaxpr(function: Callable[..., PyTree], *args: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of a call with copies of the present values of its constants, and its shapes."""
    jaxpr, shapes, shared = _trace(function, args)
    if not jax.config.read("jax_enable_x64"):  # Or else a conversion is a view.
        arrays = functools.cache(_weakly_held)  # One search serves all, of which diffrax has many.
        for conversion, copy in shared:
            if (source := _source(conversion(), arrays)) is not None:
                copy[...] = source
    return jaxpr, shapes


def call_in_isolation(function: Callable[..., jax.Array], *args: PyTree) -> jax.Array:
    """`function(*args)` in float64, where the user's own code runs it in float32.

    If JAX's caches hold conversions, as for a jitted function, they have to be cleared: before, or
    this call would get float32 data, and after, or the user's next would get float64.
    """
    try:
        jaxpr, _, shared = _trace(function, args)
        stale = bool(shared)
    except TypeError as error:
        if "32" not in str(error):  # The error is not from a float32 conversion.
            raise
        stale = True
    if stale:
        _release()
        jaxpr, _, shared = _trace(function, args)
    if shared:
        _release()
    return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves(args))[0]


def _trace(function: Callable[..., PyTree], args: PyTree) -> tuple[ClosedJaxpr, PyTree, _Copies]:
    """The jaxpr, the shapes of its result, and the conversions that something else holds too."""
    copies: _Copies = []
    # JAX keeps a trace for as long as its function lives.
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    jaxpr = _detached(jaxpr, copies)
    return jaxpr, shapes, [pair for pair in copies if pair[0]() is not None]


def _detached(value: Any, copies: _Copies) -> Any:
    """A jaxpr, or any part of one, with copies in place of its NumPy constants."""
    count = len(copies)
    if isinstance(value, np.ndarray):
        copies.append((weakref.ref(value), value.copy()))
        return copies[-1][1]
    parts: Any
    if isinstance(value, Literal):
        parts = _detached(value.val, copies)
        return value if len(copies) == count else Literal(parts, value.aval)
    if type(value) in (tuple, list):
        parts = [_detached(item, copies) for item in value]
        return value if len(copies) == count else type(value)(parts)
    if isinstance(value, JaxprEqn):
        parts = _detached([value.invars, *value.params.values()], copies)
        params = dict(zip(value.params, parts[1:], strict=True))
        return value if len(copies) == count else value.replace(invars=parts[0], params=params)
    if isinstance(value, ClosedJaxpr | Jaxpr):
        # JAX's own caches know a jaxpr by its identity, so one without constants is kept.
        inner: Any = getattr(value, "jaxpr", value)
        parts = _detached([inner.eqns, inner.outvars, getattr(value, "consts", [])], copies)
        if len(copies) > count:
            inner = inner.replace(eqns=parts[0], outvars=parts[1])
            return ClosedJaxpr(inner, parts[2]) if isinstance(value, ClosedJaxpr) else inner
    return value


def _weakly_held() -> list[np.ndarray]:
    targets = (ref() for ref in gc.get_objects() if type(ref) is weakref.ref)
    return [target for target in targets if type(target) is np.ndarray]


def _source(
    conversion: np.ndarray | None, arrays: Callable[[], list[np.ndarray]]
) -> np.ndarray | None:
    """The array of twice the precision that JAX made this one from, if there is one.

    JAX refers to that array weakly, so it is among the weak references of the process.
    """
    if conversion is None:
        return None
    if id(conversion) not in _sources:
        found = next((weakref.ref(a) for a in arrays() if _converts(a, conversion)), None)
        _sources[id(conversion)] = found
        weakref.finalize(conversion, _sources.pop, id(conversion), None)
    source = _sources[id(conversion)]
    return None if source is None else source()


def _converts(array: np.ndarray, conversion: np.ndarray) -> bool:
    alike = array.shape == conversion.shape
    if not alike or array.dtype.kind != conversion.dtype.kind or array.dtype == conversion.dtype:
        return False
    return any(used() is conversion for used, _ in _trace(lambda: array, ())[2])


def _release() -> None:
    jax.clear_caches()
    gc.collect()
