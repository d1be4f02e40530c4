"""Compile a single solve quickly."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend

# One solve is a few hundred kernels of a few numbers each, so its first call is all compiling.
# Where XLA still has its older code generator for the CPU, that takes a third of the time.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, with options for the compiler if this call is free to choose them."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        outermost = here == jax.extend.core.get_opaque_trace_state()
    return _jit(function, outermost and _has_options())


@functools.cache
def _jit(function: Callable[..., Any], with_options: bool) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_OPTIONS if with_options else None)


@functools.cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
