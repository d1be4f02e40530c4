"""Keep JAX's conversions of NumPy arrays from outliving a trace.

JAX converts a NumPy array to the precision of the moment, and reuses the result for as long as
anything holds it: also once the array has been written to, or the precision has changed.
"""

import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxopt_degen.trees import PyTree


def detached(value: Any, originals: list[Any]) -> Any:
    """A jaxpr, or a parameter of an equation, with copies in place of its NumPy constants.

    Weak references to those that were replaced are added to `originals`.
    """
    count, result = len(originals), value
    if isinstance(value, ClosedJaxpr):
        originals.extend(weakref.ref(c) for c in value.consts if isinstance(c, np.ndarray))
        constants = [c.copy() if isinstance(c, np.ndarray) else c for c in value.consts]
        result = ClosedJaxpr(_with_equations_detached(value.jaxpr, originals), constants)
    elif isinstance(value, Jaxpr):
        result = _with_equations_detached(value, originals)
    elif type(value) is tuple:
        result = tuple(detached(item, originals) for item in value)
    # JAX's own caches know a jaxpr by its identity.
    return value if len(originals) == count else result


def _with_equations_detached(jaxpr: Jaxpr, originals: list[Any]) -> Jaxpr:
    return jaxpr.replace(
        eqns=[
            equation.replace(params={k: detached(v, originals) for k, v in equation.params.items()})
            for equation in jaxpr.eqns
        ]
    )


def call_in_isolation(function: Callable[..., jax.Array], *args: PyTree) -> jax.Array:
    """`function(*args)` in float64, where the user's own code runs it in float32.

    If JAX's caches hold conversions, as for a jitted function, they have to be cleared: before, or
    this call would get float32 data, and after, or the user's next would get float64.
    """
    try:
        jaxpr, shared = _trace(function, args)
    except TypeError as error:
        if "32" not in str(error):  # JAX did not stumble over a conversion.
            raise
        shared = True
    if shared:
        _release()
        jaxpr, shared = _trace(function, args)
    if shared:
        _release()
    return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves(args))[0]


def _trace(function: Callable[..., jax.Array], args: PyTree) -> tuple[ClosedJaxpr, bool]:
    """The jaxpr, and whether anything else holds a conversion that it used."""
    originals: list[Any] = []
    # JAX keeps a trace for as long as its function lives.
    jaxpr = detached(jax.make_jaxpr(lambda *args: function(*args))(*args), originals)
    return jaxpr, any(original() is not None for original in originals)


def _release() -> None:
    jax.clear_caches()
    gc.collect()
