"""Give the compiler options, where a call is free to choose them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend

from jaxopt_degen.tracing.executables import kept

# One solve is a few hundred kernels of a few numbers each, so its first call is all compiling.
# Where XLA still has its older code generator for the CPU, that takes a third of the time.
_QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_llvm_disable_expensive_passes", True)

# A sweep is all loops over lanes, and XLA by default fills only half of an AVX-512 register.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)

_Options = tuple[tuple[str, Any], ...]


def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, for a short time to compile."""
    return _with_options(function, _QUICK)


def widely_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, for the widest vectors."""
    return _with_options(function, _WIDE)


def _with_options(function: Callable[..., Any], options: _Options) -> Callable[..., Any]:
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        outermost = here == jax.extend.core.get_opaque_trace_state()
    chosen = options if outermost and _has_options(options) else ()

    def make() -> Callable[..., Any]:
        # A function of its own, so that JAX's caches let go of its code when we do.
        own = functools.wraps(function)(lambda *args: function(*args))
        return jax.jit(own, compiler_options=dict(chosen) or None)

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return kept((function, chosen, structure, shapes), make)(*args)

    return call


@functools.cache
def _has_options(options: _Options) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
