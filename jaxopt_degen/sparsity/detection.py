"""The pattern of a derivative, read from its program and never from its values at some point.

This follows a direction through the program of a directional derivative, a whole array at a time.
The library asdex does the same job, but through JAX's internals, and cannot be imported beside
jax 0.12.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.runtime.tracing.equations import bind, called, interpret, scan_groups
from jaxopt_degen.runtime.tracing.rearranging import rearrange
from jaxopt_degen.sparsity.dependence import (
    Fixed,
    Moving,
    Opaque,
    Undetected,
    Value,
    in_common,
    union,
)
from jaxopt_degen.sparsity.rules import propagate

# Loops are followed turn by turn, and a step takes up to 0.1 ms. This many take about a minute.
_MOST_STEPS = 1_000_000

_INDICES = np.int32, np.int64

# NumPy and XLA round these alike.
_EXACT: dict[str, np.ufunc] = {
    "neg": np.negative,
    "div": np.divide,
    "add_any": np.add,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}


def detect(
    function: Callable[..., Array], fixed: list[Any], opaque: Any, direction: Any
) -> Pattern:
    """The pattern of `function(fixed, opaque, direction)`, which is linear in its last vector.

    It holds for any values of `opaque`, of which only the shapes are used.
    """
    from scipy.sparse import eye_array

    closed = jax.make_jaxpr(function)(fixed, opaque, direction)
    start = Moving.of(eye_array(direction.size, dtype=bool, format="csr"), direction.shape)
    inputs: list[Value] = [
        *map(Fixed.of, fixed),
        *(Opaque() for _ in jax.tree.leaves(opaque)),
        start,
    ]
    (result,) = _Interpreter().run(closed, inputs)
    if isinstance(result, Moving):
        return Pattern.of(result.rows())
    return Pattern((closed.out_avals[0].size, direction.size), [], [])


class _Interpreter:
    def __init__(self) -> None:
        self._steps = 0

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        return interpret(closed, inputs, Fixed.of, self._apply)

    def _apply(self, equation: Any, values: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if (callee := called(equation)) is not None:
            return self.run(callee, values)
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise Undetected("the functions' loops are too long to follow; use jax.vmap for them")
        # A loop's counter is fixed though the rest is not, and its derivative indexes with it.
        counts = name == "scan" and any(v.aval.dtype in _INDICES for v in equation.outvars)
        if not counts and not any(isinstance(value, Moving) for value in values):
            return _without_direction(equation, values)
        shapes = [variable.aval.shape for variable in equation.outvars]
        if name == "cond":
            branches = [self.run(branch, values[1:]) for branch in params["branches"]]
            return list(map(union, zip(*branches, strict=True), shapes))
        if name == "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return self._while(params["body_jaxpr"], values[a:b], values[b:], shapes)
        if name == "scan":
            return self._scan(equation, values, shapes)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = values[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.run(params["jaxprs"].solve, own + values[sum(lengths) :])
        return propagate(equation, values)

    def _while(
        self, body: Any, constants: list[Value], carry: list[Value], shapes: list[Any]
    ) -> list[Value]:
        """What the carry can depend on after any number of turns."""

        def count(values: list[Value]) -> int:
            return sum(value.rows().nnz for value in values if isinstance(value, Moving))

        carry = [union([value], shape) for value, shape in zip(carry, shapes, strict=True)]
        while True:
            before, following = count(carry), self.run(body, constants + carry)
            carry = list(map(union, zip(carry, following, strict=True), shapes))
            if count(carry) == before:
                return carry

    def _scan(self, equation: Any, values: list[Value], shapes: list[Any]) -> list[Value]:
        params, body = equation.params, equation.params["jaxpr"]
        a, carried = scan_groups(equation)
        carry, length = values[a : a + carried], params["length"]
        turns: list[list[Value]] = [[]] * length
        for k in range(length)[:: -1 if params["reverse"] else 1]:
            slices = [_slice(value, k) for value in values[a + carried :]]
            results = self.run(body, values[:a] + carry + slices)
            # A counter is computed at once, so that no turn keeps the ones before it.
            carry = [Fixed.of(v.array) if isinstance(v, Fixed) else v for v in results[:carried]]
            turns[k] = results[carried:]
        stacked = enumerate(shapes[carried:])
        return carry + [_stack([turn[i] for turn in turns], shape[1:]) for i, shape in stacked]


def _without_direction(equation: Any, values: list[Value]) -> list[Value]:
    fixed = [value for value in values if isinstance(value, Fixed)]
    name, results = equation.primitive.name, equation.outvars
    # A callback may answer differently each time, and NumPy cannot hold a random key.
    foreign = equation.effects or "callback" in name or name.startswith("random_")
    if len(fixed) < len(values) or foreign:
        return [Opaque() for _ in results]

    @functools.cache
    def compute() -> list[Any]:
        arrays = [value.array for value in fixed]
        moved = rearrange(name, equation.params, arrays)
        return moved or _in_numpy(equation, arrays) or bind(equation, *arrays)

    return [Fixed(lambda k=k: compute()[k], fixed) for k in range(len(results))]  # type: ignore[misc]


def _in_numpy(equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """The results of the steps that make indices and masks, each of which JAX would compile."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "iota":
        along = np.indices(result.shape, sparse=True)[equation.params["dimension"]]
        return [np.broadcast_to(along.astype(result.dtype), result.shape)]
    if name == "select_n" and len(arrays) == 3:
        return [np.where(arrays[0], arrays[2], arrays[1])]
    if name == "convert_element_type" and np.can_cast(arrays[0].dtype, result.dtype):
        return [arrays[0].astype(result.dtype)]
    kinds = {array.dtype.kind for array in arrays}
    if name == "convert_element_type" and kinds <= set("biu"):
        return [arrays[0].astype(result.dtype)]
    if name not in _EXACT or not kinds <= set("f" if name == "div" else "biuf"):
        return None
    with np.errstate(all="ignore"):
        found = _EXACT[name](*arrays).astype(result.dtype)
    return None if any(map(_has_subnormals, [*arrays, found])) else [found]


def _has_subnormals(array: np.ndarray) -> bool:
    """Whether XLA would take some of these numbers for 0."""
    real = array.dtype.kind == "f"
    return real and bool(np.any((array != 0) & (np.abs(array) < np.finfo(array.dtype).tiny)))


def _slice(value: Value, k: int) -> Value:
    if isinstance(value, Moving):
        return value.relabelled(value.labels[k])
    return Fixed(lambda: value.array[k], [value]) if isinstance(value, Fixed) else value


def _stack(values: list[Value], shape: tuple[int, ...]) -> Value:
    fixed = [value for value in values if isinstance(value, Fixed)]
    if values and len(fixed) == len(values):
        return Fixed(lambda: np.stack([value.array for value in fixed]), fixed)
    if not any(isinstance(value, Moving) for value in values):
        return Opaque()
    sets, labels = in_common(values, [shape] * len(values))
    return Moving(sets, np.stack(labels))
