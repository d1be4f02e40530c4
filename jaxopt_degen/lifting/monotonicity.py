"""The sign of each node, and of its influence on the objective and the inequalities.

A maximum may be replaced by any upper bound on it if raising it can only do harm. Whether that is
so may rest on the signs of data, so the answers are conditions on those, to be checked in a solve.

The harm must not level off. In `min(abs(z), 1)` a bound of 2 on `abs(z)` would be a local minimum
for any `z`, and in `tanh(abs(z))` a large one nearly so.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.lifting.graph import Node, ordered
from jaxopt_degen.lifting.kinks import MINIMA, differentiated, is_even, live
from jaxopt_degen.lifting.norms import power
from jaxopt_degen.runtime.tracing import rearranging

# Alternatives, each a set of claims that all entries of a node times a sign are nonnegative.
Condition = frozenset[frozenset[tuple[Node, int]]]
ALWAYS: Condition = frozenset({frozenset()})
NEVER: Condition = frozenset()

# Dropping an alternative is safe. Those with the fewest negative data are kept.
_MOST_ALTERNATIVES = 8

_SUMS = """
    add add_any reduce_sum cumsum copy convert_element_type select_n gather dynamic_slice
    dynamic_update_slice scatter scatter-add reduce_window_sum name sharding_constraint result
    argument carry turn
"""
# These rise with every real operand and never level off. The first have the sign that those share.
_SIGN_KEEPING = rearranging.NAMES | {*_SUMS.split(), "sinh", "asinh", "log1p", "cbrt"}
_RISING = _SIGN_KEEPING | {"log"}

# These rise too, and level off only downwards.
_CONVEX = frozenset({"max", "reduce_max", "exp", "exp2", "expm1", "logaddexp", "cumlogsumexp"})
_PRODUCTS = "mul", "dot_general", "conv_general_dilated"


class Sign(NamedTuple):
    """When something is known to be nonnegative, and when to be nonpositive."""

    plus: Condition
    minus: Condition

    def __neg__(self) -> "Sign":
        return Sign(self.minus, self.plus)

    def times(self, other: "Sign") -> "Sign":
        return Sign(
            _either(_both(self.plus, other.plus), _both(self.minus, other.minus)),
            _either(_both(self.plus, other.minus), _both(self.minus, other.plus)),
        )


POSITIVE, UNKNOWN, _ZERO = Sign(ALWAYS, NEVER), Sign(NEVER, NEVER), Sign(ALWAYS, ALWAYS)


def _either(*conditions: Condition) -> Condition:
    every = NEVER.union(*conditions)
    least = [claims for claims in every if not any(other < claims for other in every)]
    least.sort(key=lambda claims: sum(sign < 0 for _, sign in claims))
    return frozenset(least[:_MOST_ALTERNATIVES])


def _both(a: Condition, b: Condition) -> Condition:
    if a == b or ALWAYS in (a, b):
        return b if a == ALWAYS else a
    return _either(frozenset(left | right for left in a for right in b))


def _shared(signs: Iterable[Sign]) -> Sign:
    return functools.reduce(lambda a, b: Sign(*map(_both, a, b)), signs, _ZERO)


def claimed(condition: Condition) -> list[Node]:
    return [node for claims in condition for node, _ in claims]


def holds(condition: Condition, values: dict[Node, Array]) -> Array:
    """Whether a condition holds, given the values of the nodes that it makes claims about."""

    def is_true(node: Node, sign: int) -> Array:
        return jnp.all(values[node] >= 0 if sign > 0 else values[node] <= 0)

    each = [jnp.array([is_true(*claim) for claim in claims], bool).all() for claims in condition]
    return jnp.array(each, bool).any()


def signs(results: list[Node]) -> dict[Node, Sign]:
    """The signs of all nodes. They hold also with each kink replaced by a bound on it."""
    nodes, known = ordered(results, lambda node: node.inputs), dict[Node, Sign]()

    def sweep() -> None:
        for node in nodes:
            sign = _sign(node, lambda a: known.get(a, _ZERO))
            if not node.moving and node.loop is None and node.number is None and _is_real(node):
                plus, minus = (frozenset({frozenset({(node, k)})}) for k in (1, -1))
                sign = POSITIVE if sign.plus == ALWAYS else Sign(plus, minus)
            known[node] = _shared([known.get(node, _ZERO), sign])

    return _settled(sweep, known, nodes)


def influences(seeds: list[tuple[Node, Sign]]) -> dict[Node, Sign]:
    """For each live node, the sign of its effect on all results times their seeds."""
    results = [node for node, _ in seeds]
    nodes, ranges, known = live(results), signs(results), dict[Node, Sign]()

    def add(node: Node, sign: Sign) -> None:
        known[node] = _shared([known.get(node, _ZERO), sign])

    def sweep() -> None:
        for node in reversed(nodes):
            through, (plus, minus) = set(differentiated(node)), known[node]
            own = Sign(NEVER if node.op in MINIMA else plus, NEVER if node.op in _CONVEX else minus)
            for k, a in enumerate(node.inputs):
                if a in through:
                    add(a, own.times(_slope(node, k, ranges)))

    for seed in seeds:
        add(*seed)
    return _settled(sweep, known, nodes)


def _settled(
    sweep: Callable[[], None], known: dict[Node, Sign], nodes: list[Node]
) -> dict[Node, Sign]:
    """Each sweep can only weaken what is known, and one is enough without loops."""
    while True:
        before = dict(known)
        sweep()
        if known == before or not any(node.op == "carry" for node in nodes):
            return known


def _is_real(node: Node) -> bool:
    kinds = jnp.floating, jnp.integer
    return node.dtype is not None and any(jnp.issubdtype(node.dtype, kind) for kind in kinds)


def _sign(node: Node, of: Callable[[Node], Sign]) -> Sign:
    if node.number is not None:
        return Sign(ALWAYS if node.number >= 0 else NEVER, ALWAYS if node.number <= 0 else NEVER)
    if node.op in ("abs", "norm") or (node.dtype is not None and node.dtype == bool):
        return POSITIVE
    if node.dtype is not None and not (_is_real(node) and not node.is_discrete):
        return UNKNOWN
    if raised := power(node):
        base, exponent = raised
        return of(base) if exponent % 2 == 1 else POSITIVE
    each = [of(a) for a in node.inputs]
    match node.op:
        case "exp" | "exp2" | "logistic" | "cosh" | "rsqrt":
            return POSITIVE
        case "neg":
            return -each[0]
        case "sub":
            return _shared([each[0], -each[1]])
        case "max" | "reduce_max" | "logaddexp":
            return Sign(_either(*(sign.plus for sign in each)), NEVER)
        case "min" | "reduce_min":
            return Sign(NEVER, _either(*(sign.minus for sign in each)))
        case "pow":
            return Sign(each[0].plus, NEVER)
        case "convert_element_type" | "tanh" | "atan" | "erf" | "expm1":
            return each[0]
        case name if name in (*_PRODUCTS, "div"):
            return each[0].times(each[1])
        case name if name in _SIGN_KEEPING:
            return _shared([of(a) for a in node.inputs if not a.is_discrete] or [UNKNOWN])
    return UNKNOWN


def _slope(node: Node, k: int, ranges: dict[Node, Sign]) -> Sign:
    """The sign of the derivative of a node in its input `k`."""
    each = [ranges[a] for a in node.inputs]
    if not all(a.dtype is None or a.is_discrete or _is_real(a) for a in node.inputs):
        return UNKNOWN
    if raised := power(node):
        return UNKNOWN if raised[1] < 0 else each[0] if raised[1] % 2 == 0 else POSITIVE
    if is_even(node) or node.op == "cosh":
        return each[k]
    match node.op, k:
        case ("neg", _) | ("sub", 1):
            return -POSITIVE
        case "sub", 0:
            return POSITIVE
        case "div", 0:
            return each[1]
        case "pow", 0 if not node.operands[1].moving:
            return Sign(_both(each[0].plus, each[1].plus), NEVER)
        case name, _ if name in _PRODUCTS and not node.operands[1 - k].moving:
            return each[1 - k]
    return POSITIVE if node.op in _RISING | _CONVEX | MINIMA else UNKNOWN
