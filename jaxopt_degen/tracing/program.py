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

from jaxopt_degen.tracing.compilation import precision
from jaxopt_degen.tracing.fingerprint import fingerprint
from jaxopt_degen.tracing.snapshot import snapshot
from jaxopt_degen.trees import PyTree, record, static

# Enough for the problems that one process alternates between. Evicting one costs a new trace.
_CACHE_SIZE = 64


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


_cache: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def trace(function: Callable[..., PyTree], fixed: tuple[Any, ...], *args: PyTree) -> Program:
    """Trace `function(*fixed, *args)` as a function of `args`, of which only shapes matter.

    The trace is reused while `fixed` is equal and nothing that it can read has changed.
    """
    shapes = jax.tree.map(_shape_of, args)
    leaves, structure = jax.tree.flatten(shapes)
    key = function, fingerprint(fixed), structure, tuple(leaves), precision()
    with _lock:
        entry = _cache.pop(key, None)
    if entry is None or entry.state != snapshot(fixed):
        program = _trace(lambda *values: function(*fixed, *values), shapes)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.constants):
            return program  # A tracer must not outlive its transformation.
        entry = _Entry(snapshot(fixed), program)
    with _lock:
        _cache[key] = entry
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return entry.program


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _trace(function: Callable[..., PyTree], shapes: tuple[PyTree, ...]) -> Program:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*shapes)

    # A jaxpr holds on to its constants, so trace once more with them as arguments.
    def explicit(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    jaxpr = jax.make_jaxpr(explicit)(closed.consts, jax.tree.leaves(shapes))
    return Program(list(closed.consts), _Code(jaxpr, outputs))
