"""Reduce a derivative's program to the steps that move entries of a direction around.

asdex follows every entry of every array in Python, and knows only some primitives. So it is given
as little as possible: values that are fixed are computed beforehand, values that depend on the
point or on data become one opaque number, and scalings that cannot be zero are left out.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxopt_degen.tracing.equations import CALLS, bind, needed

_SCALINGS = frozenset({"mul", "div", "neg", "copy", "convert_element_type"})


class _Kind(enum.IntEnum):
    """What a value depends on. A result is of the highest kind among its operands."""

    FIXED = 0
    OPAQUE = 1
    MOVING = 2


@dataclasses.dataclass(eq=False)
class _Value:
    kind: _Kind
    aval: Any


@dataclasses.dataclass(frozen=True)
class _Step:
    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


class LinearPart:
    """A function of a direction that has the pattern of `function(fixed, opaque, direction)`.

    Of `opaque` and `direction` only the shapes are used.
    """

    def __init__(
        self, function: Callable[..., Array], fixed: list[Any], opaque: Any, direction: Any
    ) -> None:
        closed = jax.make_jaxpr(function)(fixed, opaque, direction)
        self._constants: dict[_Value, Any] = {}
        self._steps: list[_Step] = []
        *others, last = closed.in_avals[len(fixed) :]
        self._direction = _Value(_Kind.MOVING, last)
        inputs = [*map(self._constant, fixed), *(_Value(_Kind.OPAQUE, aval) for aval in others)]
        (self._result,) = self._inline(closed, [*inputs, self._direction])
        self._moving = self._steps_to([self._result], _Kind.MOVING)
        self._fixed = self._fixed_operands()

    @property
    def shape(self) -> tuple[int, int]:
        return self._result.aval.size, self._direction.aval.size

    @property
    def is_zero(self) -> bool:
        return self._result.kind is not _Kind.MOVING or 0 in self.shape

    @property
    def work(self) -> int:
        """About how many entries asdex will visit."""
        return sum(_work(step.equation) for step in self._moving)

    def __call__(self, direction: Array, opaque: Array) -> Array:
        known: dict[_Value, Any] = {**self._fixed, self._direction: direction}

        def read(value: _Value) -> Any:
            if value.kind is _Kind.OPAQUE:
                return jnp.broadcast_to(opaque.astype(value.aval.dtype), value.aval.shape)
            return known[value]

        for step in self._moving:
            source = self._only_scales(step)
            inputs = step.inputs if source is None else []
            results = bind(step.equation, *map(read, inputs)) if inputs else [known[source]]
            known.update(zip(step.outputs, results, strict=True))
        return known[self._result]

    def _only_scales(self, step: _Step) -> Any:
        """The operand whose pattern this step keeps, if there is one."""
        moving = [value for value in step.inputs if value.kind is _Kind.MOVING]
        if step.equation.primitive.name not in _SCALINGS or len(moving) != 1:
            return None
        before, after = moving[0].aval, step.outputs[0].aval
        alike = (before.shape, before.dtype) == (after.shape, after.dtype)
        nonzero = all(np.all(self._fixed[value]) for value in step.inputs if value in self._fixed)
        return moving[0] if alike and nonzero else None

    def _constant(self, array: Any, aval: Any = None) -> _Value:
        value = _Value(_Kind.FIXED, aval or jax.typeof(array))
        self._constants[value] = array
        return value

    def _inline(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = (
            (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())
        )
        known = dict(zip(jaxpr.constvars, map(self._constant, constants), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for equation in needed(jaxpr):
            operands, name = list(map(read, equation.invars)), equation.primitive.name
            if name in CALLS:
                results = self._inline(equation.params[CALLS[name]], operands)
            else:
                # A callback may answer differently from one call to the next.
                least = _Kind.OPAQUE if equation.effects or "callback" in name else _Kind.FIXED
                kind = max([least, *(operand.kind for operand in operands)])
                results = [_Value(kind, variable.aval) for variable in equation.outvars]
                self._steps.append(_Step(equation, operands, results))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _steps_to(self, values: Sequence[_Value], kind: _Kind) -> list[_Step]:
        """The steps of one kind that lead to these values."""
        wanted, kept = set(values), []
        for step in reversed(self._steps):
            if any(output in wanted and output.kind is kind for output in step.outputs):
                kept.append(step)
                wanted.update(step.inputs)
        return kept[::-1]

    def _fixed_operands(self) -> dict[_Value, np.ndarray]:
        wanted = [v for step in self._moving for v in step.inputs if v.kind is _Kind.FIXED]
        computed = [value for value in wanted if value not in self._constants]

        def compute(constants: list[Array]) -> list[Array]:
            known = dict(zip(self._constants, constants, strict=True))
            for step in self._steps_to(computed, _Kind.FIXED):
                results = bind(step.equation, *(known[value] for value in step.inputs))
                known.update(zip(step.outputs, results, strict=True))
            return [known[value] for value in computed]

        given = {v: np.asarray(array, v.aval.dtype) for v, array in self._constants.items()}
        arrays = jax.jit(compute)(list(given.values())) if computed else []
        given.update(zip(computed, map(np.asarray, arrays), strict=True))
        return {value: given[value] for value in wanted}


def _work(equation: Any) -> int:
    results = sum(variable.aval.size for variable in equation.outvars)
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return results * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    inner = [getattr(value, "jaxpr", value) for value in equation.params.values()]
    once = sum(_work(each) for jaxpr in inner for each in getattr(jaxpr, "eqns", ()))
    return results + equation.params.get("length", 1) * once
