"""Give the compiler options, where a call is free to choose them."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np

from jaxopt_degen.runtime.tracing.executables import kept
from jaxopt_degen.runtime.tracing.manual import on_each_device
from jaxopt_degen.runtime.tracing.shared import Compilation, SharedProgram

# A solve that XLA runs is a few hundred short kernels, so its first call is all compiling.
# Where XLA still has its older code generator for the CPU, that takes a third of the time.
_OLDER = (("xla_cpu_use_fusion_emitters", False),)
_QUICK = (("xla_llvm_disable_expensive_passes", True),)

# A tiny solve runs for less time than the call from Python takes, however it is compiled.
_UNOPTIMIZED = (("xla_backend_optimization_level", 0),)

# A sweep is all loops over lanes, and XLA by default fills only half of an AVX-512 register.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)

_Options = tuple[tuple[str, Any], ...]

_lock = threading.Lock()


def quickly_compiled(function: Callable[..., Any], tiny: bool) -> Callable[..., Any]:
    """`jax.jit(function)`, for a short time to compile."""
    return _with_options(function, _OLDER + _QUICK + (_UNOPTIMIZED if tiny else ()))


def widely_compiled(function: Callable[..., Any], tiny: bool) -> Callable[..., Any]:
    """`jax.jit(function)`, for the widest vectors."""
    return _with_options(function, _wide(tiny))


def compiled_ahead(
    function: Callable[..., Any], tiny: bool, forms: tuple[Any, ...], shardings: tuple[Any, ...]
) -> SharedProgram:
    """`function` for the widest vectors, and for arguments of these forms with these shardings.

    It is traced under this thread's settings, and any thread may call it.
    """
    leaves, structure = jax.tree.flatten(forms)
    types = tuple(map(shape_of, leaves))

    def lower() -> jax.stages.Lowered:
        places = jax.tree.leaves(jax.tree.broadcast(shardings, forms))
        placed = [kind.update(sharding=place) for kind, place in zip(types, places, strict=True)]
        return _own_jit(function, _known(_wide(tiny))).lower(*jax.tree.unflatten(structure, placed))

    # `jit` traces again when the thread's settings differ and after `jax.clear_caches`, which is
    # just when a new compilation is due.
    def make() -> Any:
        return jax.jit(lambda: Compilation())

    with _lock:
        compilation = kept((function, structure, types, shardings), make).eval_shape()
    return compilation.get(lower)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """All that tracing sees of an array or a number."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    if type(leaf) is np.ndarray:
        return _shape(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False)
    kind = jax.typeof(leaf)
    return _shape(kind.shape, kind.dtype, kind.weak_type)


@functools.lru_cache
def _shape(shape: tuple[int, ...], dtype: np.dtype, weak_type: bool) -> jax.ShapeDtypeStruct:
    """One object for equal shapes, which every call then need neither make nor compare."""
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == jax.extend.core.get_opaque_trace_state()


def _wide(tiny: bool) -> _Options:
    # The newer generator would run tiny problems a fifth faster, and holds 500 MB to compile them.
    return _WIDE + (_OLDER if tiny else ())


def _own_jit(function: Callable[..., Any], options: _Options) -> Any:
    # A function of its own, so that JAX's caches let go of its code when we do.
    own = functools.wraps(function)(lambda *args: on_each_device(function, *args))
    return jax.jit(own, compiler_options=dict(options) or None)


def _with_options(function: Callable[..., Any], options: _Options) -> Callable[..., Any]:
    chosen = _known(options) if is_outermost() else ()

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = function, chosen, structure, shapes
        return kept(key, functools.partial(_own_jit, function, chosen))(*args)

    return call


@functools.cache
def _known(options: _Options) -> _Options:
    """These options, less the older generator if this version of XLA has none."""
    for candidate in (options, tuple(option for option in options if option not in _OLDER)):
        try:
            jax.jit(lambda: None).lower().compile(dict(candidate))
        except jax.errors.JaxRuntimeError:
            continue
        return candidate
    return ()
