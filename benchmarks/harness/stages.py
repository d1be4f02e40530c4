"""Split the time of a first call into its stages."""

import contextlib
import importlib
from unittest import mock

# Solving is what no other stage claims, so it includes reading the problem and dispatch.
STAGES = ("tracing", "sparsity", "analysis", "translation", "lowering", "compiling", "solving")

_EVENTS = {
    "/jax/core/compile/jaxpr_trace_duration": "tracing",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lowering",
    "/jax/core/compile/backend_compile_duration": "compiling",
}

_FUNCTIONS = {
    "sparsity": ("jaxopt_degen.sparsity.structure", "_structure"),
    "analysis": ("jaxopt_degen.linalg.sparse.analysis", "_analyse"),
    "translation": ("jaxopt_degen.vm.primitive", "assemble"),
}


@contextlib.contextmanager
def stages(clock):
    """Yields the seconds of each stage inside the block. Where they nest, the innermost counts."""
    from jax import monitoring

    seconds, running = dict.fromkeys(STAGES, 0.0), ["solving"]

    def charge():
        nonlocal since
        now = clock()
        seconds[running[-1]] += now - since
        since = now

    @contextlib.contextmanager
    def during(stage):
        charge()
        running.append(stage)
        try:
            yield
        finally:
            charge()
            running.pop()

    # JAX records an event as a scalar when it begins, and as a duration when it ends.
    def begin(event, _time, **_details):
        if event in _EVENTS:
            charge()
            running.append(_EVENTS[event])

    def end(event, _duration, **_details):
        if event in _EVENTS:
            charge()
            running.pop()

    with contextlib.ExitStack() as undo:
        for stage, (path, name) in _FUNCTIONS.items():
            module = importlib.import_module(path)
            timed = during(stage)(getattr(module, name))
            undo.enter_context(mock.patch.object(module, name, timed))
        monitoring.register_scalar_listener(begin)
        undo.callback(monitoring.unregister_scalar_listener, begin)
        monitoring.register_event_duration_secs_listener(end)
        undo.callback(monitoring.unregister_event_duration_listener, end)
        since = clock()
        yield seconds
        charge()
