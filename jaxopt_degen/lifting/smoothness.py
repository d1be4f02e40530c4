"""Find entrywise expressions, such as Huber's loss, whose kinks cancel.

The expression is followed along random lines to where each of its operations switches, and its
value and its slope are compared on the two sides. A wrong verdict changes no value: the expression
is then solved as it was typed, or lifted without need.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_degen.lifting.graph import Node, derived, ordered
from jaxopt_degen.lifting.kinks import COMPARISONS

# The most operations of an expression. What lies behind them counts as an input.
_LARGEST = 48

_LINES = 6
_REACH = np.geomspace(1e-3, 1e6, 28)
_GRID = np.concatenate([-_REACH[::-1], _REACH])

# A switch is bracketed to the last bit by cutting an interval this often into this many parts.
_CUTS, _PARTS = 12, 32

# The imaginary part of a value this far off the real axis is its slope times this.
_STEP = 1e-100

# A jump below this share is roundoff in finding the switch.
_LEAST_JUMP = 1e-12


def _special(name: str) -> Callable[[Any], Any]:
    def function(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return function


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "square", "sin", "cos", "tanh")},
    **{name: _special(name) for name in ("erf", "erfc", "expm1", "log1p")},
    **dict.fromkeys(("copy", "convert_element_type", "broadcast_in_dim"), lambda a: a),
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "integer_pow": np.power,
    "abs": lambda a: np.where(a.real < 0, -a, a),
    "sign": lambda a: np.sign(a.real),
    "max": lambda a, b: np.where(a.real > b.real, a, b),
    "min": lambda a, b: np.where(a.real < b.real, a, b),
    "select_n": lambda test, a, b: np.where(test.real != 0, b, a),
    "lt": lambda a, b: a.real < b.real,
    "le": lambda a, b: a.real <= b.real,
    "gt": lambda a, b: a.real > b.real,
    "ge": lambda a, b: a.real >= b.real,
    "ne": lambda a, b: a.real != b.real,
    "and": np.multiply,
    "or": lambda a, b: a + b - a * b,
}
_SWITCHES = COMPARISONS | {"abs", "sign", "max", "min"}


def is_entrywise(node: Node) -> bool:
    match node.op:
        case "broadcast_in_dim":
            return not node.operands[0].shape
        case "select_n":
            return len(node.operands) == 3
        case "convert_element_type":
            return not node.is_discrete
    return node.op in _FUNCTIONS and "axes" not in node.params


def is_switch(node: Node) -> bool:
    return node.op in _SWITCHES and node.moving and not node.operands[0].is_discrete


def as_smooth(node: Node) -> Node | None:
    """One node for the expression that ends in `node`, if that has switches and is smooth."""
    inside = [node]
    for member in inside:
        for a in member.operands:
            if len(inside) < _LARGEST and a.number is None and is_entrywise(a) and a not in inside:
                inside.append(a)
    leaves = list(dict.fromkeys(a for b in inside for a in b.operands if a not in inside))
    # Copies, since the nodes may yet be rewritten for the sake of others that read them.
    steps = {a: dataclasses.replace(a) for a in ordered([node], boundary=leaves)}
    switches = [a for a in steps if is_switch(a)]
    with np.errstate(all="ignore"):
        if not switches or not all(_is_smooth(node, switch, leaves) for switch in switches[::-1]):
            return None

    def compute(*arrays: Any) -> Any:
        values = dict(zip(leaves, arrays, strict=True))
        for key, step in steps.items():
            assert step.compute is not None
            values[key] = step.compute(*(values[a] for a in step.operands))
        return values[node]

    return derived("smooth", leaves, node, compute)


def _is_smooth(node: Node, switch: Node, leaves: list[Node]) -> bool:
    random = np.random.default_rng(0)
    lines = {}
    for leaf in leaves:
        if leaf.moving:
            lines[leaf] = random.normal(size=(2, _LINES))
        else:  # Data are taken to be positive, as a threshold is.
            fixed = random.uniform(0.5, 2, _LINES) if leaf.number is None else leaf.number
            lines[leaf] = np.stack([fixed + np.zeros(_LINES), np.zeros(_LINES)])

    def along(results: list[Node]) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
        steps = ordered(results, boundary=lines)
        read = [a for a in leaves if a in results or any(a in step.operands for step in steps)]

        def values(line: np.ndarray, s: np.ndarray) -> list[np.ndarray]:
            known = {a: lines[a][0, line] + (s + 1j * _STEP) * lines[a][1, line] for a in read}
            for a in steps:
                exponent = [a.params["y"]] if a.op == "integer_pow" else []
                known[a] = _FUNCTIONS[a.op](*(known[b] for b in a.operands), *exponent) + 0j
            return [known[a] for a in results]

        return values

    compared = along(switch.operands)

    def side(line: np.ndarray, s: np.ndarray) -> np.ndarray:
        first, *second = compared(line, s)
        return np.sign((first - sum(second)).real)

    signs = side(np.arange(_LINES)[:, None], _GRID[None])
    line, place = np.nonzero(signs[:, :-1] * signs[:, 1:] < 0)
    ends = np.stack([_GRID[place], _GRID[place + 1]])
    for _ in range(_CUTS if line.size else 0):
        cuts = ends[0] + np.arange(_PARTS + 1)[:, None] / _PARTS * (ends[1] - ends[0])
        before = np.cumprod(side(line, cuts[1:-1]) == signs[line, place], axis=0).sum(0)
        ends = np.take_along_axis(cuts, np.stack([before, before + 1]), 0)
    size = 1 + np.abs(ends[0])
    offsets = np.array([-4 * np.finfo(float).eps, 4 * np.finfo(float).eps, -0.5, 0.5])
    (values,) = along([node])(line, ends[0] + offsets[:, None] * size)
    parts = np.stack([values.real, values.imag * size / _STEP])
    jumps, scale = np.abs(parts[:, 0] - parts[:, 1]).sum(0), np.fmax.reduce(np.abs(parts), 1)
    # The constants of a function in low precision make its pieces meet only to that precision.
    share = max(_LEAST_JUMP, 4 * float(jnp.finfo(node.dtype).eps))
    fine = (np.abs(parts[:, 0] - parts[:, 1]) <= share * np.stack([scale.sum(0), scale[1]])).all(0)
    defined = np.isfinite(jumps) & np.isfinite(scale).all(0)
    return bool(defined.any() and fine[defined].all())
