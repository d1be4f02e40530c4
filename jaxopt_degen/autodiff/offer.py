"""Find out, by tracing, which derivatives each of a problem's functions offers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen import vm
from jaxopt_degen.autodiff import primitive
from jaxopt_degen.autodiff.terms import Frame, Function, Mode, Term, plan, restrict, traced
from jaxopt_degen.runtime.tracing.equations import pruned, used_inputs
from jaxopt_degen.runtime.tracing.program import CACHE_SIZE, Code, Program

# These have every derivative, so a function that is made of them needs no trial.
_ORDINARY = vm.PRIMITIVES - {"while", "custom_vjp_call", "scatter-mul"}


@dataclasses.dataclass(frozen=True)
class _Part:
    """One of the functions of a program.

    Attributes:
        places: The indices of the function's inputs among the program's.
        modes: How its second derivatives are taken, or None if every mode applies.
    """

    function: Function
    places: tuple[int, ...]
    modes: tuple[Mode, ...] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Offer:
    """The functions of a program of `(x, data)`, of which some lack a mode or an order."""

    parts: tuple[_Part, ...]

    def __call__(
        self, program: Program, which: slice, x: Array, data: list[Array], frame: Frame
    ) -> list[Array]:
        """The flat result of each of these functions."""
        inputs = [*program.constants, x, *data]

        def result(part: _Part) -> Array:
            point = [jnp.asarray(inputs[k]) for k in part.places]
            if part.modes is None:
                return part.function.call(point)
            return primitive.call(part.function, point, frame)

        return list(map(result, self.parts[which]))

    @property
    def first_order(self) -> list[str]:
        """The names of the functions that have no second derivatives."""
        return [p.function.name for p in self.parts if Mode.DIFFERENCE in (p.modes or ())]

    @property
    def rows_have_forward_mode(self) -> bool:
        return not any(Mode.REVERSE in (part.modes or ()) for part in self.parts[1:])

    def __str__(self) -> str:
        return "\n".join(
            f"{part.function.name} is differentiated by {part.modes[0].value}, and its "
            f"derivative by {part.modes[1].value}."
            for part in self.parts
            if part.modes
        )


def offer(program: Program, results: tuple[tuple[str, int], ...]) -> Offer | None:
    """What the functions offer, or None if they have all that the solvers ask for.

    Args:
        results: The name of each function, and how many arrays of the program's result are its own.

    Raises:
        TypeError: If a function has no derivative in `x`.
    """
    if program.code.primitives <= _ORDINARY:
        return None
    return _offer(program.code, len(program.constants), results)


@functools.lru_cache(CACHE_SIZE)
def _offer(code: Code, x: int, results: tuple[tuple[str, int], ...]) -> Offer | None:
    parts, start = [], 0
    for name, count in results:
        parts.append(_part(name, code.jaxpr, x, slice(start, start + count)))
        start += count
    return Offer(tuple(parts)) if any(part.modes for part in parts) else None


def _part(name: str, closed: Any, x: int, results: slice) -> _Part:
    jaxpr = pruned(closed.jaxpr, results)
    places = x, *(k for k in used_inputs(jaxpr) if k != x)
    jaxpr = jaxpr.replace(invars=[jaxpr.invars[k] for k in places])
    point = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    vector: Any = point[0]

    def call(point: list[Array]) -> Array:
        arrays = jax.core.eval_jaxpr(jaxpr, closed.consts, *point)
        pieces = [jnp.ravel(jnp.asarray(array, vector.dtype)) for array in arrays]
        return jnp.concatenate([jnp.zeros(0, vector.dtype), *pieces])

    size = sum(atom.aval.size for atom in jaxpr.outvars)
    function = Function(name, call, vector.update(shape=(size,)))
    if _has_both_modes(call, point):
        return _Part(function, places, None)
    gradient = Term(point, Frame(vector, vector, vector), function.result, [], function, (0,))
    plan(gradient)
    return _Part(
        function, places, plan(dataclasses.replace(gradient, directions=[{0: vector}])).modes
    )


def _has_both_modes(call: Callable[[list[Array]], Array], point: list[Any]) -> bool:
    """Whether forward mode applies to the function and to its gradient, in all real inputs."""
    real = [k for k, a in enumerate(point) if jnp.issubdtype(a.dtype, jnp.floating)]

    def trial(transform: Callable[..., Any], point: list[Array]) -> Any:
        total, inputs = restrict(lambda point: jnp.sum(call(point)), point, real)
        return jax.jvp(transform(total), (inputs,), (inputs,))

    try:
        for transform in (lambda function: function, jax.grad):
            traced(functools.partial(trial, transform), point)
    except Exception:
        return False
    return True
