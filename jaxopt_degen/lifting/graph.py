"""A program as one graph, in which calls are inlined and equal expressions are one node."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@dataclasses.dataclass(eq=False)
class Loop:
    """A scan. Its body reads the nodes outside it directly."""

    outer: Loop | None
    length: int
    reverse: bool
    carries: list[Node] = dataclasses.field(default_factory=list)
    slices: list[Node] = dataclasses.field(default_factory=list)


def nest(loop: Loop | None) -> list[Loop]:
    """A loop and those around it, from the outermost."""
    return [] if loop is None else [*nest(loop.outer), loop]


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array, or all results of an operation that has several.

    Attributes:
        op: The name of a primitive, or of an operation that only this graph has.
        compute: Gives the value from those of the operands. An input has none.
        moving: Whether it depends on the unknowns.
        loop: The innermost one from turn to turn of which it changes.
        number: The value of every entry, if the code fixes it.
        sources: Where a value that enters or leaves a loop comes from.
        origin: The operation as the user wrote it, and JAX's record of where.
    """

    op: str
    operands: list[Node]
    shape: tuple[int, ...]
    dtype: Any
    compute: Callable[..., Any] | None = None
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    moving: bool = False
    loop: Loop | None = None
    number: float | None = None
    sources: list[Node] = dataclasses.field(default_factory=list)
    origin: tuple[str, Any] | None = None

    @property
    def is_discrete(self) -> bool:
        return self.dtype is not None and not jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def inputs(self) -> list[Node]:
        """What the value is made of, across the ends of loops too."""
        return self.sources or self.operands

    def become(self, other: Node) -> None:
        """Be computed as `other` is, which has the same value."""
        self.op, self.operands = other.op, other.operands
        self.compute, self.params = other.compute, other.params


def derived(
    op: str, operands: Sequence[Node], like: Any, compute: Callable[..., Any], **params: Any
) -> Node:
    """A node with the shape and the dtype of `like`, or with several results if that is None."""
    loop = max((a.loop for a in operands), key=lambda loop: len(nest(loop)), default=None)
    shape, dtype = ((), None) if like is None else (like.shape, like.dtype)
    moving = any(a.moving for a in operands)
    return Node(op, list(operands), shape, dtype, compute, params, moving, loop)


def entrywise(op: str, function: Callable[..., Array], like: Node, *operands: Node) -> Node:
    """A node that applies `function` to operands which broadcast to the shape of `like`."""
    shape, dtype = like.shape, like.dtype

    def compute(*arrays: Array) -> Array:
        return function(*(jnp.broadcast_to(jnp.asarray(a, dtype), shape) for a in arrays))

    node = derived(op, operands, like, compute)
    node.origin = like.origin
    return node


def alias(like: Node, operand: Node) -> Node:
    return entrywise("copy", lambda array: array, like, operand)


def literal(value: Any, dtype: Any) -> Node:
    node = Node("literal", [], np.shape(value), dtype, lambda: value)
    if not node.shape and isinstance(value, float | np.ndarray) and np.dtype(dtype).kind in "biuf":
        node.number = float(value)
    return node


def ordered(
    results: Iterable[Node],
    inputs: Callable[[Node], Iterable[Node]] = lambda node: node.operands,
    boundary: Container[Node] = (),
) -> list[Node]:
    """The nodes that `results` need, each after its inputs unless a loop leads back to it."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in results][::-1]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen and node not in boundary:
            seen.add(node)
            stack += [(node, True), *((a, False) for a in list(inputs(node))[::-1])]
    return order


# Takes a node, its operands' values and its share of what was given. Returns its value, and
# anything else to be collected.
Visit = Callable[[Node, list[Array], Any], tuple[Array, Any]]


def evaluate(
    results: Sequence[Node],
    known: dict[Node, Any],
    given: dict[Node, Any] | None = None,
    visit: Visit | None = None,
) -> tuple[list[Array], dict[Node, Any]]:
    """The values of `results`, and what `visit` collects at the nodes in `given`.

    For a node inside loops, what is given and what is collected have a leading axis for each.
    """
    special = list(given or {})
    places = {node: k for k, node in enumerate(special)}
    nodes: dict[Loop | None, list[Node]] = {}
    for node in ordered([*results, *(a for a in special if a.loop is None)], boundary=known):
        nodes.setdefault(node.loop, []).append(node)

    def run(loop: Loop | None, values: dict[Node, Any], shares: dict[int, Any]) -> dict[int, Any]:
        collected: dict[int, Any] = {}
        for node in nodes.get(loop, []):
            if node.op == "loop":
                values[node], inner = scan(node, values, shares)
                collected |= inner
            elif visit is not None and node in places:
                k, operands = places[node], [values[a] for a in node.operands]
                values[node], collected[k] = visit(node, operands, shares[k])
            elif node.compute is not None:
                values[node] = node.compute(*(values[a] for a in node.operands))
        return collected

    def scan(node: Node, values: dict[Node, Any], shares: dict[int, Any]) -> tuple[Any, Any]:
        loop: Loop = node.params["loop"]
        carried, entering = len(loop.carries), [*loop.carries, *loop.slices]

        def turn(carry: list[Array], sliced: Any) -> tuple[list[Array], Any]:
            inner = values | dict(zip(entering, [*carry, *sliced[0]], strict=True))
            collected = run(loop, inner, sliced[1])
            leaving = [jnp.asarray(inner[a], a.dtype) for a in node.operands[len(entering) :]]
            return leaving[:carried], (leaving[carried:], collected)

        arrays = [jnp.asarray(values[a], a.dtype) for a in node.operands[: len(entering)]]
        own = {k: share for k, share in shares.items() if loop in nest(special[k].loop)}
        last, (stacked, collected) = lax.scan(
            turn, arrays[:carried], (arrays[carried:], own), loop.length, loop.reverse
        )
        return [*last, *stacked], collected

    values = dict(known)
    collected = run(None, values, dict(enumerate((given or {}).values())))
    return [values[a] for a in results], {a: collected[places[a]] for a in special}
