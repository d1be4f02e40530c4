"""JAX's elementwise primitives, in terms of the machine's maps."""

import functools
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.graph import CONSTANTS, Graph
from jaxopt_degen.vm.opcodes import FUNCTIONS, ONE, TRUE, WRITTEN_ZERO, ZERO, Cells, Declined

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
    convert_element_type bitcast_convert_type copy stop_gradient reshard pvary name
"""
NAMES = frozenset(_COMPOSED_NAMES.split()).union(_SHIFTS, *_OPCODES.values())

_OVERFLOWING_NAMES = (
    "add sub neg mul square integer_pow reduce_sum cumsum cumprod convert_element_type"
)
OVERFLOWING = frozenset(_OVERFLOWING_NAMES.split())


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> Cells:
    """The result of a primitive in `NAMES`."""
    name, params = equation.primitive.name, equation.params
    source: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    first, kind = operands[0], source.dtype.kind
    if params.get("out_dtype") is not None and result.dtype != source.dtype:
        raise Declined(f"{name} changes the type of its operands")
    match name:
        case "copy" | "stop_gradient" | "reshard" | "pvary" | "name":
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
    chooses = result.dtype == bool or name in ("max", "min")  # So it adds no roundoff.
    if not (chooses and source.weak_type and source.dtype == np.float64):
        check_precision(graph, source)
    if name in ("mul", "div") and kind == "f":
        operands = list(map(_as_written, equation.invars, operands))
        if name == "mul" and (masked := _masked(graph, *operands)) is not None:
            return masked
    return arithmetic(graph, name, kind, params, *operands)


def wrapped(graph: Graph, equation: JaxprEqn, cells: Cells) -> Cells:
    """The result of a primitive in `OVERFLOWING`, for integers that are not as wide as a cell."""
    name = equation.primitive.name
    source: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    spare = 8 * (graph.dtype.itemsize - result.dtype.itemsize)
    if result.dtype.kind != "i" or source.dtype == bool:
        return cells
    if spare < 0 and name != "convert_element_type" and np.any(cells >= CONSTANTS):
        raise Declined(f"it computes in {result.dtype} as well as in {graph.dtype}")
    if spare <= 0 or (name == "convert_element_type" and source.dtype == result.dtype):
        return cells
    places = graph.constant(spare)
    return apply(graph, "shift_right", apply(graph, "shift_left", cells, places), places)


def check_precision(graph: Graph, aval: Any) -> None:
    """Refuse arithmetic that asks for another precision than the program's."""
    if aval.dtype.kind == "f" and aval.dtype != graph.dtype:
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


def _as_written(atom: Any, cells: Cells) -> Cells:
    return np.where(cells == ZERO, WRITTEN_ZERO, cells) if isinstance(atom, Literal) else cells


def _masked(graph: Graph, *factors: Cells) -> Cells | None:
    """A product with truths as a choice, which drops a NaN as XLA does, or None for any other."""
    for mask, other in (factors, factors[::-1]):
        if mask.size and graph.nodes[graph.owners[mask.max()]].opcode == "both":
            made, (truths, ones, _) = graph.made_by("both", mask.ravel())
            truths = np.where(mask.ravel() == ONE, TRUE, truths)
            if np.all(np.where(made, ones == ONE, np.isin(mask.ravel(), (ZERO, ONE)))):
                return apply(graph, "select", truths.reshape(mask.shape), other, np.array(ZERO))
    return None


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
    if new.kind == "i":
        values = graph.bits[cells[cells < CONSTANTS]].view(graph.dtype)
        if not np.all(np.abs(values) < 2**31):
            raise Declined("an integer is too large")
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
