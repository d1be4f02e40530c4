"""JAX's elementwise primitives, in terms of the machine's maps."""

import functools
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_degen.vm import integers
from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.cells import SHIFT, Cells, joined
from jaxopt_degen.vm.graph import ALL_LANES, Graph
from jaxopt_degen.vm.opcodes import FUNCTIONS, ONE, TRUE, WRITTEN_ZERO, ZERO, Declined

_ON_BITS = {"and": "both", "or": "either", "xor": "differ", "eq": "equal_integers"}
_ON_INTEGERS = _ON_BITS | {
    "add": "add_integers",
    "sub": "subtract_integers",
    "mul": "multiply_integers",
}

# By the kind of the first operand's dtype.
_OPCODES = {
    "f": {name: name for name in (*FUNCTIONS, "add", "atan2")}
    | {"add_any": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "rem": "fmod"}
    | {"neg": "negate", "abs": "magnitude", "sqrt": "root", "max": "maximum", "min": "minimum"}
    | {"lt": "less", "le": "at_most", "eq": "equal"},
    "i": _ON_INTEGERS | {"div": "quotient", "lt": "less_integers", "max": "maximum_integers"},
    "u": _ON_INTEGERS | {"div": "quotient_unsigned"},
    "b": _ON_BITS | {"ne": "differ", "min": "both", "max": "either"},
}

_SHIFTS = ("shift_left", "shift_right_arithmetic", "shift_right_logical")
_UNCHANGED = ("copy", "stop_gradient", "reshard", "pvary", "name")

_COMPOSED_NAMES = """
    ge gt ne not is_finite square rsqrt logistic integer_pow pow sign round clamp select_n
    convert_element_type bitcast_convert_type
"""
NAMES = frozenset(_COMPOSED_NAMES.split()).union(_SHIFTS, _UNCHANGED, *_OPCODES.values())

# Their results are among their operands, or as short, so they neither round nor overflow.
_EXACT = frozenset({"max", "min", "clamp", "sign", "and", "or", "xor", "rem", "floor", "ceil"})


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> Cells:
    """The result of a primitive in `NAMES`."""
    name, params = equation.primitive.name, equation.params
    source: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    first, old, new = operands[0], source.dtype, result.dtype
    if name == "select_n":
        return _select(graph, old.kind, first, operands[1:])
    if name == "convert_element_type":
        return _convert(graph, first, old, new)
    if name in _UNCHANGED:
        return first
    if params.get("out_dtype") is not None and new != old:
        raise Declined(f"{name} changes the type of its operands")
    if name == "bitcast_convert_type":
        if not old.itemsize == new.itemsize == graph.dtype.itemsize:
            raise Declined(f"it takes the bits of {old}")
        return first
    exact = new.kind == "b" or name in _EXACT
    if old.itemsize > graph.dtype.itemsize and not (
        exact and (source.weak_type or old.kind == "i")
    ):
        check_precision(graph, old, joined(operands))
    if name in _SHIFTS:
        return integers.shifted(graph, name, first, operands[1], old)
    if name == "pow":
        exponent: Any = equation.invars[1].aval
        operands = [first, _convert(graph, operands[1], exponent.dtype, new)]
    if old.kind == "f" and name in ("mul", "div"):
        operands = list(map(_as_written, equation.invars, operands))
        if name == "mul" and (masked := _masked(graph, *operands)) is not None:
            return masked
    found = arithmetic(graph, name, old.kind, params, *operands)
    return found if exact else fitted(graph, found, new)


def fitted(graph: Graph, cells: Cells, dtype: np.dtype) -> Cells:
    """A result as a type holds it that may be narrower than the cells."""
    if dtype.itemsize >= graph.dtype.itemsize or dtype.kind == "b":
        return cells
    if dtype.kind == "f":
        return apply(graph, "to_single", cells)
    return integers.wrapped(graph, cells, dtype)


def check_precision(graph: Graph, dtype: np.dtype, operands: Cells) -> None:
    """Refuse arithmetic that is wider than the cells, other than on known integers."""
    if dtype.itemsize > graph.dtype.itemsize and (dtype.kind == "f" or not operands.is_constant):
        raise Declined(f"it computes in {dtype} as well as in {graph.dtype}")


def arithmetic(graph: Graph, name: str, kind: str, params: dict[str, Any], *args: Cells) -> Cells:
    """The result of the primitive `name`, on operands of this kind of dtype."""
    if name in _OPCODES[kind]:
        return apply(graph, _OPCODES[kind][name], *args)
    op = functools.partial(apply, graph)

    def like(name: str, *args: Cells) -> Cells:
        return arithmetic(graph, name, kind, params, *args)

    def number(value: float) -> Cells:
        return graph.constant(float(value) if kind == "f" else int(value))

    a = args[0]
    match name, kind:
        case "gt", _:
            return like("lt", args[1], a)
        case "ge", _:
            return like("le", args[1], a)
        case "not", _:
            return op("differ", a, ALL_LANES)
        case "ne", _:
            return like("not", like("eq", *args))
        case "lt", "u":
            widest = np.dtype(f"u{graph.dtype.itemsize}")
            return op("less_integers", *(integers.ordered(graph, b, widest) for b in args))
        case "lt", "b":
            return op("less_integers", args[1], a)
        case "le", _:
            return like("not", like("gt", *args))
        case "min", _:
            return op("select", like("lt", *args), *args)
        case "max", _:
            return op("select", like("gt", *args), *args)
        case "rem", _:
            return like("sub", a, like("mul", like("div", *args), args[1]))
        case "neg", _:
            return like("sub", number(0), a)
        case "abs", _:
            return like("max", a, like("neg", a))
        case "clamp", _:
            return like("min", like("max", args[1], a), args[2])
        case "sign", _:
            below = op("select", like("lt", a, number(0)), number(-1), a)
            return op("select", like("gt", a, number(0)), number(1), below)
        case "square", _:
            return like("mul", a, a)
        case "integer_pow", _:
            return _power(graph, kind, a, params["y"])
        case "pow", "f":
            return op("pow", *args)
        case "is_finite", "f":
            return like("lt", like("abs", a), number(np.inf))
        case "rsqrt", "f":
            return like("div", number(1), like("sqrt", a))
        case "logistic", "f":
            return like("div", number(1), like("add", number(1), like("exp", like("neg", a))))
        case "round", "f":
            # From this size on every number is whole, so adding it rounds, with ties to even.
            whole, size = number(1 / np.finfo(graph.dtype).eps), like("abs", a)
            rounded = like("sub", like("add", size, whole), whole)
            if params["rounding_method"].name != "TO_NEAREST_EVEN":
                tie = like("eq", like("sub", size, rounded), number(0.5))
                rounded = op("select", tie, like("add", rounded, number(1)), rounded)
            signed = op("either", rounded, op("differ", a, size))
            return op("select", like("lt", size, whole), signed, a)
    raise Declined(f"it has {name} of a kind that the machine lacks")


def _as_written(atom: Any, cells: Cells) -> Cells:
    is_zero = cells.only == ZERO and isinstance(atom, Literal)
    return Cells.one(WRITTEN_ZERO).spread(cells.shape) if is_zero else cells


def _masked(graph: Graph, *factors: Cells) -> Cells | None:
    """A product with truths as a choice, which drops a NaN as XLA does, or None for any other."""
    for mask, other in (factors, factors[::-1]):
        if not mask.size or graph.nodes[mask.owners[-1]].opcode != "both":
            continue
        table, truths = mask.flat, np.where(mask.flat == ONE, TRUE, mask.flat)
        for owner in mask.owners:
            own = table >> SHIFT == owner
            if not owner:
                if not np.isin(table[own], (ZERO, ONE)).all():
                    break
            elif (made := graph.operands_of("both", Cells.of(table[own]))) and made[1].only == ONE:
                truths[own] = made[0].flat
            else:
                break
        else:
            chosen = Cells.of(truths).reshape(mask.shape)
            return apply(graph, "select", chosen, other, Cells.one(ZERO))
    return None


def _select(graph: Graph, kind: str, which: Cells, cases: list[Cells]) -> Cells:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = (
            which if kind == "b" else apply(graph, "equal_integers", which, graph.constant(number))
        )
        result = apply(graph, "select", chosen, case, result)
    return result


def _convert(graph: Graph, cells: Cells, old: np.dtype, new: np.dtype) -> Cells:
    if old == new:
        return cells
    if new.kind == "b":
        return arithmetic(graph, "ne", old.kind, {}, cells, Cells.one(ZERO))
    if old.kind == "f" and new.kind == "f":
        return fitted(graph, cells, new)
    result = integers.converted(graph, cells, old, new)
    return fitted(graph, result, new) if new.kind == "f" and old.kind != "b" else result


def _power(graph: Graph, kind: str, base: Cells, exponent: int) -> Cells:
    if exponent == 1:
        return base
    if exponent < 1:
        one = graph.constant(1.0 if kind == "f" else 1).spread(base.shape)
        if not exponent:
            return one
        return arithmetic(graph, "div", kind, {}, one, _power(graph, kind, base, -exponent))
    half = _power(graph, kind, base, exponent // 2)
    even = arithmetic(graph, "mul", kind, {}, half, half)
    return arithmetic(graph, "mul", kind, {}, even, base) if exponent % 2 else even
