"""What every interpreter of a jaxpr needs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

T = TypeVar("T")

# Calls that only wrap a jaxpr, with the parameter that holds it. Nothing differentiates what is
# interpreted, so custom derivatives can be dropped.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}

# A primitive of ours whose `form` makes its jaxpr when that is first needed.
COMPOSITE = "jaxopt_degen_term"


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that an equation only calls, or None."""
    name = equation.primitive.name
    if name == COMPOSITE:
        return equation.params["form"].expansion([atom.aval for atom in equation.invars])
    return equation.params[CALLS[name]] if name in CALLS else None


def primitives(closed: Any) -> set[str]:
    """The names of the primitives in a jaxpr at any depth, without its custom derivatives."""
    equations = getattr(closed, "jaxpr", closed).eqns
    inner = {jaxpr for equation in equations for jaxpr in jaxprs_in_params(equation.params)}
    return {equation.primitive.name for equation in equations}.union(*map(primitives, inner))


def bind(equation: JaxprEqn, *arrays: Any) -> list[Array]:
    """The results of an equation on these operands."""
    result = equation.primitive.bind(*arrays, **equation.params)
    return result if equation.primitive.multiple_results else [result]


def interpret(
    closed: Any,
    inputs: Sequence[T],
    constant: Callable[[Any], T],
    apply: Callable[[JaxprEqn, list[T]], Iterable[T]],
) -> list[T]:
    """Run the needed equations of a jaxpr, on values of the interpreter's own kind.

    `constant` makes one of an array that is read, and `apply` those of an equation's results.
    """
    jaxpr, arrays = (
        (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())
    )
    given = dict(zip(jaxpr.constvars, arrays, strict=True))
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> T:
        if type(atom) is Literal:
            return constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        if atom not in known:
            known[atom] = constant(given[atom])
        return known[atom]

    for equation in needed(jaxpr):
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that have an effect or that the outputs depend on."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            kept.append(equation)
            wanted.update(map(id, equation.invars))
    return kept[::-1]


def pruned(jaxpr: Any, results: slice) -> Any:
    """A jaxpr with only these results, and only the equations that they need."""
    jaxpr = jaxpr.replace(outvars=jaxpr.outvars[results])
    return jaxpr.replace(eqns=needed(jaxpr))


def used_inputs(jaxpr: Any) -> list[int]:
    """The indices of the inputs that the outputs or the needed equations read."""
    atoms = [*jaxpr.outvars, *(atom for equation in needed(jaxpr) for atom in equation.invars)]
    read = set(map(id, atoms))
    return [k for k, variable in enumerate(jaxpr.invars) if id(variable) in read]


def scan_groups(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands all turns share, and how many after those are carried."""
    # Versions of JAX name the groups of operands differently, but their ranks tell them apart.
    body = equation.params["jaxpr"]
    carried = _alike(equation.outvars, body.out_avals)
    return _alike(equation.invars, body.in_avals) - carried, carried


def _alike(atoms: Sequence[Any], avals: Sequence[Any]) -> int:
    return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(atoms, avals, strict=True))
