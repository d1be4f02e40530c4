"""Leave a graph with the fewest kinks that give the same values."""

import math
from collections.abc import Container

from jaxopt_degen.lifting.graph import Node, alias, derived, ordered
from jaxopt_degen.lifting.kinks import KINKS, differentiated, is_kink, live
from jaxopt_degen.lifting.monotonicity import ALWAYS, Sign, signs
from jaxopt_degen.lifting.norms import power
from jaxopt_degen.lifting.selects import as_kink
from jaxopt_degen.lifting.smoothness import as_smooth, is_entrywise, is_switch


def simplify(results: list[Node], boundary: Container[Node] = ()) -> None:
    """Rewrite in place the nodes between the boundary and the results."""
    nodes = ordered(results, boundary=boundary)
    if not any(is_kink(node) or is_switch(node) for node in nodes):
        return
    ranges = signs(results)
    for node in filter(is_kink, nodes):
        if (operand := _always_taken(node, ranges)) is not None:
            node.become(alias(node, operand))
    _keep_smooth(results, boundary)
    for node in live(results, boundary):
        if (kink := as_kink(node) or _largest_magnitude(node)) is not None:
            node.become(kink)


def _always_taken(kink: Node, ranges: dict[Node, Sign]) -> Node | None:
    """The operand that a kink equals wherever it is evaluated, if there is one."""
    if kink.op == "abs" and "axes" not in kink.params:
        return kink.operands[0] if ranges[kink.operands[0]].plus == ALWAYS else None
    if kink.op in ("max", "min"):
        for a, b in (kink.operands, kink.operands[::-1]):
            own, other = (ranges[c] if kink.op == "max" else -ranges[c] for c in (a, b))
            never = -math.inf if kink.op == "max" else math.inf
            if b.number == never or own.plus == other.minus == ALWAYS:
                return a
    return None


def _keep_smooth(results: list[Node], boundary: Container[Node]) -> None:
    """Make one node of each largest entrywise expression that is smooth in spite of switches."""
    nodes = ordered(results, lambda node: node.inputs, boundary)
    switching, kinked = set[Node](), set[Node]()
    for node in nodes:
        if is_entrywise(node) and (is_switch(node) or not switching.isdisjoint(node.operands)):
            switching.add(node)
        if is_kink(node) or not kinked.isdisjoint(node.inputs):
            kinked.add(node)

    def visit(node: Node) -> list[Node]:
        if node in switching and (smooth := _smoothed(node, switching, kinked)):
            node.become(smooth)
        return differentiated(node)

    ordered((a for a in results if not a.is_discrete), visit, boundary)


def _smoothed(node: Node, switching: set[Node], kinked: set[Node]) -> Node | None:
    first, outer = node.operands[0], node.compute
    if node.op == "log" and first.op == "abs" and "axes" not in first.params:  # A pole.
        inner = first.compute
        assert outer is not None and inner is not None
        return derived("smooth", first.operands, node, lambda z: outer(inner(z)))
    # Lifted, a power of a kink passes on its monotonicity to the kinks inside.
    if power(node) and first.op in KINKS and not kinked.isdisjoint(first.operands):
        return None
    moving = [a for a in node.operands if a.moving]
    keeps_kinks = (node.op in ("add", "sub") and len(switching.intersection(moving)) == 1) or (
        node.op in ("mul", "neg", "copy", "abs", "max", "min") and len(moving) == 1
    )
    return None if keeps_kinks else as_smooth(node)


def _largest_magnitude(node: Node) -> Node | None:
    """`max(abs(z))` as one kink, which needs no unknown for each entry of `z`."""
    if node.op != "reduce_max" or (inner := node.operands[0]).op != "abs" or inner.params:
        return None
    largest, magnitude = node.compute, inner.compute
    assert largest is not None and magnitude is not None
    axes = node.params["axes"]
    return derived("abs", inner.operands, node, lambda z: largest(magnitude(z)), axes=axes)
