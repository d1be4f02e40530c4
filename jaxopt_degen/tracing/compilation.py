"""Give the compiler options, where a call is free to choose them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend

from jaxopt_degen.tracing.executables import kept

# One solve is a few hundred kernels of a few numbers each, so its first call is all compiling.
# Where XLA still has its older code generator for the CPU, that takes a third of the time.
_OLDER = (("xla_cpu_use_fusion_emitters", False),)
_QUICK = (("xla_llvm_disable_expensive_passes", True),)

# A tiny solve runs for less time than the call from Python takes, however it is compiled.
_UNOPTIMIZED = (("xla_backend_optimization_level", 0),)

# A sweep is all loops over lanes, and XLA by default fills only half of an AVX-512 register.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)

_Options = tuple[tuple[str, Any], ...]


def quickly_compiled(function: Callable[..., Any], tiny: bool) -> Callable[..., Any]:
    """`jax.jit(function)`, for a short time to compile."""
    return _with_options(function, _OLDER + _QUICK + (_UNOPTIMIZED if tiny else ()))


def widely_compiled(function: Callable[..., Any], tiny: bool) -> Callable[..., Any]:
    """`jax.jit(function)`, for the widest vectors."""
    # The newer generator would run tiny problems a fifth faster, and holds 500 MB to compile them.
    return _with_options(function, _WIDE + (_OLDER if tiny else ()))


def _with_options(function: Callable[..., Any], options: _Options) -> Callable[..., Any]:
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        outermost = here == jax.extend.core.get_opaque_trace_state()
    chosen = _known(options) if outermost else ()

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
def _known(options: _Options) -> _Options:
    """These options, less the older generator if this version of XLA has none."""
    for candidate in (options, tuple(option for option in options if option not in _OLDER)):
        try:
            jax.jit(lambda: None).lower().compile(dict(candidate))
        except jax.errors.JaxRuntimeError:
            continue
        return candidate
    return ()
