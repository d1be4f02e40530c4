"""A traced function with everything it closes over made into data."""

import collections
import dataclasses
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxopt_degen.tracing.compilation import shape_of
from jaxopt_degen.tracing.conversions import detached
from jaxopt_degen.tracing.fingerprint import fingerprint
from jaxopt_degen.tracing.snapshot import snapshot
from jaxopt_degen.trees import PyTree, record, static

# Enough for the problems that one process alternates between. Evicting one costs a new trace.
_CACHE_SIZE = 64

# An entry keeps alive the arrays that its functions close over, which the user may have dropped.
# Past this many bytes of them, only the latest few entries stay.
_CACHE_BYTES = 2**26
_ALWAYS_KEPT = 4


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        turns = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        sizes = (getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars))
        total += max(sizes, default=0) + (turns * inner if inner else 0)
    return total


class _Code:
    """A jaxpr without constants, equal to any other that computes the same thing."""

    def __init__(self, jaxpr: ClosedJaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self._key = fingerprint(jaxpr), jax.tree.structure(outputs)
        self._hash = hash(self._key)
        self.work = _work(jaxpr.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Code) and self._key == other._key)


@record
class Program:
    """A function as a pytree, whose leaves are the arrays and tracers that it closed over.

    `jit` compiles once for all programs with equal code, and derivatives reach the leaves.
    """

    constants: list[Array]
    code: _Code = static()

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.code.outputs

    @property
    def work(self) -> float:
        """About how many numbers a call computes."""
        return self.code.work

    def __call__(self, *args: PyTree) -> PyTree:
        results = jaxpr_as_fun(self.code.jaxpr)(*self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


@dataclasses.dataclass(frozen=True)
class _Entry:
    state: Hashable
    program: Program
    nbytes: int


_cache: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def trace(function: Callable[..., PyTree], fixed: tuple[Any, ...], *args: PyTree) -> Program:
    """Trace `function(*fixed, *args)` as a function of `args`, of which only shapes matter.

    The trace is reused while `fixed` is equal and nothing that it can read has changed.
    """
    shapes = jax.tree.map(shape_of, args)
    leaves, structure = jax.tree.flatten(shapes)
    key = function, fingerprint(fixed), structure, tuple(leaves), _precision()
    with _lock:
        entry = _cache.get(key)
    if entry is None or entry.state != snapshot(fixed):
        program = _trace(lambda *values: function(*fixed, *values), shapes)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.constants):
            return program  # A tracer must not outlive its transformation.
        held = [*program.constants]
        state = snapshot(fixed, held)
        entry = _Entry(state, program, sum(getattr(array, "nbytes", 0) for array in held))
    _remember(key, entry)
    return entry.program


def _precision() -> Hashable:
    """This thread's settings that change what a traced function computes."""
    matmul = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.config.read("jax_enable_x64"), matmul


def _remember(key: Hashable, entry: _Entry) -> None:
    with _lock:
        _cache.pop(key, None)
        _cache[key] = entry
        while len(_cache) > _CACHE_SIZE or (
            len(_cache) > _ALWAYS_KEPT and sum(e.nbytes for e in _cache.values()) > _CACHE_BYTES
        ):
            _cache.popitem(last=False)


def _trace(function: Callable[..., PyTree], shapes: tuple[PyTree, ...]) -> Program:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*shapes)
    closed = detached(closed, [])

    # A jaxpr holds on to its constants, so trace once more with them as arguments.
    def explicit(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    jaxpr = jax.make_jaxpr(explicit)(closed.consts, jax.tree.leaves(shapes))
    return Program(list(closed.consts), _Code(jaxpr, outputs))
