"""Recognize a `where` whose branches differ by a multiple of what it tests, and so meet."""

import functools
import math

import jax.numpy as jnp

from jaxopt_degen.lifting.graph import Node, alias, entrywise, literal
from jaxopt_degen.lifting.kinks import COMPARISONS

# The coefficient of each product of nodes, of which at most one depends on the unknowns.
_Polynomial = dict[tuple[Node, ...], float]

# Expressions are expanded to this depth. Anything deeper is a term of its own.
_DEPTHS = 2, 4, 8

# Coefficients that agree to this many roundoffs were meant to be equal.
_ROUNDOFFS = 4.0


def as_kink(node: Node) -> Node | None:
    """The same value by way of a maximum or a minimum, if `node` is such a select."""
    if (branches := _branches(node)) is None:
        return None
    test, below, above = branches
    high, low = test.operands if test.op in ("gt", "ge") else test.operands[::-1]
    tolerance = _ROUNDOFFS * float(jnp.finfo(node.dtype).eps)
    for depth in _DEPTHS:
        expand = functools.partial(_expanded, depth=depth, tolerance=tolerance)
        switch = _sum(expand(high), expand(low), -1, tolerance)
        change = _sum(expand(above), expand(below), -1, tolerance)
        if factor := _quotient(change, switch, tolerance):
            if set(factor) == {()}:
                op, function = ("max", jnp.maximum) if factor[()] > 0 else ("min", jnp.minimum)
                return entrywise(op, function, node, below, above)
            return _ramp(node, below, factor, high, low)
        # In a nest of selects, the inner kink may lie wholly on one side of this one.
        for sign, base, other in ((1, below, above), (-1, above, below)):
            side = _sum({}, switch, sign, tolerance)
            change = _sum(
                expand(other), expand(_beyond(base, side, depth, tolerance)), -1, tolerance
            )
            if factor := _quotient(change, side, tolerance):
                return _ramp(node, base, factor, *(high, low)[::sign])
    return None


def _branches(node: Node) -> tuple[Node, Node, Node] | None:
    """The comparison, and the values where it fails and where it holds."""

    def comparison(test: Node) -> Node | None:
        while test.op == "convert_element_type" or (test.op == "copy" and test.is_discrete):
            test = test.operands[0]
        return test if test.op in COMPARISONS and test.moving else None

    if not (node.moving and node.dtype is not None and jnp.issubdtype(node.dtype, jnp.floating)):
        return None
    if node.op == "select_n" and len(node.operands) == 3 and (test := comparison(node.operands[0])):
        return test, node.operands[1], node.operands[2]
    if node.op == "mul":
        for mask, value in (node.operands, node.operands[::-1]):
            if test := comparison(mask):
                return test, literal(0.0, node.dtype), value
    return None


def _ramp(like: Node, base: Node, factor: _Polynomial, high: Node, low: Node) -> Node:
    """`base + factor * max(high - low, 0)`."""
    terms = []
    for product, coefficient in factor.items():
        term = literal(coefficient, like.dtype)
        for node in product:
            term = entrywise("mul", jnp.multiply, like, term, node)
        terms.append(term)
    slope = functools.reduce(lambda a, b: entrywise("add", jnp.add, like, a, b), terms)
    switch = entrywise("sub", jnp.subtract, like, high, low)
    ramp = entrywise("max", jnp.maximum, like, switch, literal(0.0, like.dtype))
    return entrywise("add", jnp.add, like, base, entrywise("mul", jnp.multiply, like, slope, ramp))


def _beyond(node: Node, switch: _Polynomial, depth: int, tolerance: float) -> Node:
    """The operand that a maximum or a minimum takes wherever `switch >= 0`, or else `node`."""
    if node.op in ("max", "min"):
        for a, b in (node.operands, node.operands[::-1]):
            first, second = (_expanded(c, depth, tolerance) for c in (a, b))
            lead = _sum(first, second, -1, tolerance)
            offset = lead.pop((), 0.0)
            factor = _quotient(lead, {k: c for k, c in switch.items() if k}, tolerance)
            if set(factor) == {()} and factor[()] > 0 and offset >= factor[()] * switch.get((), 0):
                return alias(node, a if node.op == "max" else b)
    return node


def _expanded(node: Node, depth: int, tolerance: float) -> _Polynomial:
    if node.number is not None and math.isfinite(node.number):
        return {(): node.number} if node.number else {}
    expand = functools.partial(_expanded, depth=depth - 1, tolerance=tolerance)
    match node.op if depth else "", node.operands:
        case "copy" | "convert_element_type", [a] if not (a.is_discrete or node.is_discrete):
            return _expanded(a, depth, tolerance)
        case "broadcast_in_dim", [a] if not a.shape:
            return _expanded(a, depth, tolerance)
        case "neg", [a]:
            return _sum({}, expand(a), -1, tolerance)
        case "add" | "sub", [a, b]:
            return _sum(expand(a), expand(b), 1 if node.op == "add" else -1, tolerance)
        case "mul", [a, b] if not (a.moving and b.moving):
            return _product(expand(a), expand(b), tolerance)
        case "div", [a, b] if b.number and not node.is_discrete:
            return _sum({}, expand(a), 1 / b.number, tolerance)
    return {(node,): 1.0}


def _sum(a: _Polynomial, b: _Polynomial, weight: float, tolerance: float) -> _Polynomial:
    total = a | {key: a.get(key, 0.0) + weight * c for key, c in b.items()}
    return {key: c for key, c in total.items() if abs(c) > tolerance * abs(a.get(key, 0.0))}


def _product(a: _Polynomial, b: _Polynomial, tolerance: float) -> _Polynomial:
    total: _Polynomial = {}
    for left, weight in a.items():
        terms = {tuple(sorted(left + right, key=id)): c for right, c in b.items()}
        total = _sum(total, terms, weight, tolerance)
    return total


def _quotient(a: _Polynomial, b: _Polynomial, tolerance: float) -> _Polynomial:
    """`a / b` if that is a polynomial in the data, or else nothing."""
    leading = next((key for key in b if any(node.moving for node in key)), ())
    factor: _Polynomial = {}
    for key, coefficient in a.items():
        rest = list(key)
        if leading and all(rest.count(node) >= leading.count(node) for node in leading):
            for node in leading:
                rest.remove(node)
            factor[tuple(rest)] = coefficient / b[leading]
    return {} if _sum(a, _product(factor, b, tolerance), -1, tolerance) else factor
