"""Tell at a glance what the machine cannot run, and how long the rest would take to translate."""

import dataclasses
import weakref
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxopt_degen.runtime.tracing import rearranging
from jaxopt_degen.runtime.tracing.equations import CALLS, COMPOSITE, called, needed
from jaxopt_degen.vm import elementwise, expansions, indexing, reductions
from jaxopt_degen.vm.opcodes import Declined

_OWN = {"iota", "cond", "while", "scan", "platform_index", "empty2"}
PRIMITIVES = _OWN.union(
    CALLS, rearranging.NAMES, elementwise.NAMES, indexing.NAMES, reductions.NAMES, expansions.NAMES
)

_DTYPE_NAMES = "bool float32 float64 int8 int16 int32 int64 uint8 uint16 uint32 uint64"
DTYPES = frozenset(map(np.dtype, _DTYPE_NAMES.split()))

# Translating an equation takes as long as this many entries of a matrix, about 30 microseconds.
EQUATION_WORK = 1000

# Beyond this much, XLA is done sooner, and the loops that it launches are long enough to make up
# for the launch.
_MOST_WORK = 60_000_000

# A scan of more work is a loop. Written out, its constants fold and its zeros drop out.
_LONGEST_WRITTEN_OUT = 2_000_000

# Each entry of a matrix is followed. A larger one is for a matrix library.
_LARGEST_MATRIX = 2**19


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The cost of a jaxpr.

    Attributes:
        work: The work of translating it, without the user's functions that it calls.
        largest: The size of the largest array.
    """

    work: int
    largest: int


_screened: weakref.WeakKeyDictionary[Any, Estimate] = weakref.WeakKeyDictionary()


def is_users(equation: JaxprEqn) -> bool:
    """Whether an equation calls one of the user's functions, or a derivative of one."""
    name = equation.primitive.name
    return name == COMPOSITE or (name == "jit" and equation.params["name"].startswith("user_"))


def is_written_out(equation: JaxprEqn) -> bool:
    """Whether a scan is translated turn by turn."""
    length = equation.params["length"]
    return length <= 2 or length * screen(equation.params["jaxpr"]).work <= _LONGEST_WRITTEN_OUT


def screen(jaxpr: Any) -> Estimate:
    """The estimate for a jaxpr, which may be `Declined` instead."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    if inner not in _screened:
        _screened[inner] = _screen(inner)
    return _screened[inner]


def _screen(jaxpr: Any) -> Estimate:
    work = largest = 0
    for equation in needed(jaxpr):
        name, results = equation.primitive.name, list[Any](v.aval for v in equation.outvars)
        work += EQUATION_WORK
        if name not in PRIMITIVES and name != COMPOSITE:
            raise Declined(f"it has {name}, which the machine lacks")
        if is_users(equation):
            _check_types(results)
        elif name in ("cond", "while", "scan", *CALLS) or name in expansions.NAMES:
            callee = (
                expansions.expansion(equation) if name in expansions.NAMES else called(equation)
            )
            parts = list(map(screen, [callee] if callee else jaxprs_in_params(equation.params)))
            turns = equation.params["length"] if name == "scan" and is_written_out(equation) else 1
            work += turns * sum(part.work for part in parts)
            largest = max(largest, *(part.largest for part in parts))
            continue
        else:
            _check_types(results + [atom.aval for atom in equation.invars])
        for aval in results:
            size = aval.size
            largest = max(largest, size)
            if len(aval.shape) > 1 and size > max(aval.shape):
                work += size
                if size > _LARGEST_MATRIX:
                    raise Declined("it has large matrices")
    if work > _MOST_WORK:
        raise Declined("it is too large")
    return Estimate(work, largest)


def _check_types(avals: list[Any]) -> None:
    for aval in avals:
        if getattr(aval, "dtype", None) not in DTYPES:
            raise Declined(f"it has values of type {getattr(aval, 'dtype', aval)}")
