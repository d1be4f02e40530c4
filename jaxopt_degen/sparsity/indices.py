"""Find the constants that say where the unknowns, or what is computed from them, are moved to.

They fix the pattern, so a sparse problem loses nothing by having them in its code. Integers that
only pick among data are left as data, and changing them compiles nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from jaxopt_degen.runtime.tracing.equations import CALLS, needed, primitives
from jaxopt_degen.runtime.tracing.program import CACHE_SIZE, Code, Program

_INDEXING = "gather", "scatter", "dynamic_slice", "dynamic_update_slice", "bcoo_", "bcsr_"


def with_fixed_indices(program: Program) -> Program:
    """A program of `(x, data)` with those constants as part of its structure."""
    constants = program.constants
    places = _places(program.code, len(constants))
    return program.fixing([k for k in places if not isinstance(constants[k], jax.core.Tracer)])


@functools.lru_cache(CACHE_SIZE)
def _places(code: Code, x: int) -> list[int]:
    jaxpr = code.jaxpr.jaxpr
    wanted = _indices(jaxpr, {jaxpr.invars[x]}, set())
    return [k for k in range(x) if jaxpr.invars[k] in wanted]


def _indices(jaxpr: Any, moving: set[Any], wanted: set[Any]) -> set[Any]:
    """The integers that indices are made of, given the inputs that depend on the unknowns.

    Args:
        wanted: The results that are known to be such integers.
    """
    equations = needed(jaxpr)
    for equation in equations:
        if not moving.isdisjoint(_variables(equation.invars)):
            moving.update(equation.outvars)
    for equation in reversed(equations):
        name, operands = equation.primitive.name, equation.invars
        moves, feeds = (not known.isdisjoint(equation.outvars) for known in (moving, wanted))
        if name in CALLS and (moves or feeds):
            callee = equation.params[CALLS[name]]
            callee = getattr(callee, "jaxpr", callee)
            found = _indices(
                callee,
                _across(operands, callee.invars, moving),
                _across(equation.outvars, callee.outvars, wanted),
            )
            wanted |= _across(callee.invars, operands, found)
        elif feeds or (moves and _has_indexing(equation)):
            wanted.update(v for v in _variables(operands) if _is_discrete(v.aval.dtype))
    return wanted


def _has_indexing(equation: Any) -> bool:
    names = {equation.primitive.name}.union(*map(primitives, jaxprs_in_params(equation.params)))
    return any(name.startswith(_INDEXING) for name in names)


def _across(atoms: Any, counterparts: Any, marked: set[Any]) -> set[Any]:
    """The counterparts, on the other side of a call, of those that are marked."""
    pairs = zip(atoms, counterparts, strict=True)
    return set(_variables(b for a, b in pairs if not isinstance(a, Literal) and a in marked))


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _is_discrete(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)
