"""A traced function with everything it closes over made into data.

A function is traced on every call, since only running it shows what it reads. What is kept from
call to call is its code, which compares by structure, so that `jit` compiles it once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params

from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.conversions import current_jaxpr
from jaxopt_degen.runtime.tracing.equations import pruned
from jaxopt_degen.runtime.tracing.fingerprint import equations, fingerprint
from jaxopt_degen.runtime.tracing.manual import unchecked
from jaxopt_degen.trees import PyTree, record, static

# Enough for the problems that one process alternates between. Evicting one compiles nothing.
CACHE_SIZE = 64


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        turns = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        sizes = (getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars))
        total += max(sizes, default=0) + (turns * inner if inner else 0)
    return total


def _names(key: Any) -> Iterator[str]:
    """The names of the primitives in a fingerprint, which covers custom derivatives too."""
    if isinstance(key, Primitive):
        yield key.name
    elif isinstance(key, tuple):
        for part in key:
            yield from _names(part)


@dataclasses.dataclass(unsafe_hash=True)
class Code:
    """A jaxpr without constants, equal to any other that computes the same thing."""

    digest: int
    key: Hashable = dataclasses.field(hash=False, repr=False)
    outputs: PyTree = dataclasses.field(compare=False)
    source: ClosedJaxpr | None = dataclasses.field(compare=False, repr=False)

    def prepare(self) -> None:
        """Trace once more with the constants as arguments, since a jaxpr holds on to its own."""
        closed, self.source = self.source, None
        assert closed is not None

        def explicit(constants: list[Array], leaves: list[Array]) -> list[Array]:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

        inputs = list(closed.in_avals)
        self.jaxpr = jax.make_jaxpr(explicit)(list(map(shape_of, closed.consts)), inputs)
        self.work = _work(self.jaxpr.jaxpr)
        self.primitives = frozenset(_names(self.key))


@functools.lru_cache(CACHE_SIZE)
def _interned(code: Code) -> Code:
    """The first of all equal codes. `jit` then compares them by identity."""
    code.prepare()
    return code


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """Constants that compare by value, by their places among all constants."""

    key: Hashable = dataclasses.field(default=(), repr=False)
    arrays: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)


@record
class Program:
    """A function as a pytree, whose leaves are the arrays and tracers that it closed over.

    `jit` compiles once for all programs with equal code, and derivatives reach the leaves.
    """

    constants: list[Array]
    code: Code = static()
    fixed: _Fixed = static(default=_Fixed())

    def fixing(self, places: list[int]) -> "Program":
        """The same function, with these constants as part of its structure and not as leaves."""
        constants = self.opened().constants
        arrays = {k: np.array(constants[k]) for k in places}
        fixed = _Fixed(fingerprint(list(arrays.items())), arrays)
        return Program([c for k, c in enumerate(constants) if k not in arrays], self.code, fixed)

    def opened(self) -> "Program":
        """The same function, with every constant as a leaf."""
        constants: list[Any] = list(self.constants)
        for place in sorted(self.fixed.arrays):
            constants.insert(place, self.fixed.arrays[place])
        return Program(constants, self.code)

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.code.outputs

    @property
    def work(self) -> float:
        """About how many numbers a call computes."""
        return self.code.work

    def __call__(self, *args: PyTree) -> PyTree:
        results = jaxpr_as_fun(self.code.jaxpr)(*self.opened().constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    def part(self, results: slice, *args: PyTree) -> list[Array]:
        """Some leaves of the result, without the work that only the others need."""
        closed = self.code.jaxpr
        inputs = *self.opened().constants, *jax.tree.leaves(args)
        return jax.core.eval_jaxpr(pruned(closed.jaxpr, results), closed.consts, *inputs)


def trace(function: Callable[..., PyTree], *args: PyTree) -> Program:
    """Trace `function(*args)`. Only the shapes of `args` matter."""
    return unchecked(functools.partial(_trace, function, jax.tree.map(shape_of, args)))


def _trace(function: Callable[..., PyTree], args: PyTree) -> Program:
    closed, outputs = current_jaxpr(function, *args)
    key = equations(closed.jaxpr), jax.tree.structure(outputs)
    return Program(list(closed.consts), _interned(Code(hash(key), key, outputs, closed)))
