"""JAX's elementwise primitives, in terms of the machine's maps."""

import functools
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_degen.machine.algebra import apply
from jaxopt_degen.machine.graph import CONSTANTS, Graph
from jaxopt_degen.machine.opcodes import FUNCTIONS, ONE, TRUE, ZERO, Cells, Declined

# By the kind of the first operand's dtype.
_OPCODES = {
    "f": {name: name for name in (*FUNCTIONS, "add", "atan2")}
    | {"add_any": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "rem": "fmod"}
    | {"neg": "negate", "abs": "magnitude", "sqrt": "root", "max": "maximum", "min": "minimum"}
    | {"lt": "less", "le": "at_most", "eq": "equal"},
    "i": {"add": "add_integers", "sub": "subtract_integers", "mul": "multiply_integers"}
    | {"div": "quotient", "rem": "remainder", "lt": "less_integers", "eq": "equal_integers"}
    | {"and": "both", "or": "either", "xor": "differ"},
    "b": {"and": "both", "or": "either", "xor": "differ", "ne": "differ", "eq": "equal_integers"}
    | {"min": "both", "max": "either"},
}

_SHIFTS = {"shift_left": "shift_left", "shift_right_arithmetic": "shift_right"}

_COMPOSED_NAMES = """
    ge gt ne not is_finite square rsqrt logistic integer_pow pow sign round clamp select_n
    convert_element_type bitcast_convert_type copy stop_gradient reshard pvary
"""
NAMES = frozenset(_COMPOSED_NAMES.split()).union(_SHIFTS, *_OPCODES.values())


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> Cells:
    """The result of a primitive in `NAMES`."""
    name, params = equation.primitive.name, equation.params
    source: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    first, kind = operands[0], source.dtype.kind
    match name:
        case "copy" | "stop_gradient" | "reshard" | "pvary":
            return first
        case "select_n":
            return _select(graph, kind, first, operands[1:])
        case "convert_element_type":
            return _convert(graph, first, source.dtype, result)
        case "pow":
            exponent: Any = equation.invars[1].aval
            operands = [first, _convert(graph, operands[1], exponent.dtype, result)]
    if name == "bitcast_convert_type" or name in _SHIFTS:
        if not source.dtype.itemsize == result.dtype.itemsize == graph.dtype.itemsize:
            raise Declined(f"{name} is applied to {source.dtype}")
        return first if len(operands) == 1 else _shift(graph, _SHIFTS[name], *operands)
    check_precision(graph, source, operands)
    if name == "mul" and kind == "f" and _has_literal_zero(equation):
        # The user's own 0 times NaN is NaN, as it is when they call the function.
        table = [cells.ravel() for cells in np.broadcast_arrays(*operands)]
        return graph.compute("multiply", table, table[0].size).reshape(result.shape)
    return arithmetic(graph, name, kind, params, *operands)


def check_precision(graph: Graph, aval: Any, operands: list[Cells]) -> None:
    """Refuse arithmetic that asks for another precision than the program's."""
    if aval.dtype.kind == "f" and aval.dtype != graph.dtype:
        constant = all(np.all(cells < CONSTANTS) for cells in operands)
        if aval.dtype.itemsize < graph.dtype.itemsize or not (aval.weak_type or constant):
            raise Declined(f"it computes in {aval.dtype} as well as in {graph.dtype}")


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
            return op("differ", a, np.array(TRUE))
        case "ne", _:
            return like("not", like("eq", *args))
        case "le", "i":
            return like("not", like("gt", *args))
        case "min", "i":
            return op("select", like("lt", *args), *args)
        case "max", "i":
            return op("select", like("gt", *args), *args)
        case "neg", "i":
            return like("sub", number(0), a)
        case "abs", "i":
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
        case "round", "f" if params["rounding_method"].name == "TO_NEAREST_EVEN":
            # From this size on every number is whole, so adding it rounds.
            whole, size = number(1 / np.finfo(graph.dtype).eps), like("abs", a)
            rounded = like("sub", like("add", size, whole), whole)
            signed = op("either", rounded, op("differ", a, size))
            return op("select", like("lt", size, whole), signed, a)
    raise Declined(f"it has {name} of a kind that the machine lacks")


def _has_literal_zero(equation: JaxprEqn) -> bool:
    return any(isinstance(atom, Literal) and not np.any(atom.val) for atom in equation.invars)


def _select(graph: Graph, kind: str, which: Cells, cases: list[Cells]) -> Cells:
    result = np.broadcast_to(cases[0], cases[-1].shape)
    for number, case in enumerate(cases[1:], 1):
        chosen = (
            which if kind == "b" else apply(graph, "equal_integers", which, graph.constant(number))
        )
        result = apply(graph, "select", chosen, case, result)
    return result


def _convert(graph: Graph, cells: Cells, old: np.dtype, result: Any) -> Cells:
    new = result.dtype
    if new.kind == "f" and new.itemsize < graph.dtype.itemsize and old != new:
        raise Declined(f"it rounds to {new}")
    if old.kind == new.kind:
        return cells
    if old.kind == "b":
        return apply(graph, "both", cells, np.array(ONE) if new.kind == "f" else graph.constant(1))
    if new.kind == "b":
        return arithmetic(graph, "ne", old.kind, {}, cells, np.array(ZERO))
    return apply(graph, "to_float" if new.kind == "f" else "to_integer", cells)


def _shift(graph: Graph, opcode: str, cells: Cells, places: Cells) -> Cells:
    within = range(8 * graph.dtype.itemsize)
    if np.any(places >= CONSTANTS) or not np.isin(graph.bits[places], within).all():
        raise Declined("it shifts by an amount that is unknown or too large")
    return apply(graph, opcode, cells, places)


def _power(graph: Graph, kind: str, base: Cells, exponent: int) -> Cells:
    one = np.full(base.shape, graph.constant(1.0 if kind == "f" else 1))
    if exponent < 0:
        return arithmetic(graph, "div", kind, {}, one, _power(graph, kind, base, -exponent))
    if exponent < 2:
        return base if exponent else one
    half = _power(graph, kind, base, exponent // 2)
    even = arithmetic(graph, "mul", kind, {}, half, half)
    return arithmetic(graph, "mul", kind, {}, even, base) if exponent % 2 else even
