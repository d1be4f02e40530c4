"""The kinks of a graph, and what in it is neither smooth nor a kink."""

import math
from collections.abc import Container, Iterable

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.lifting.graph import Node, ordered

MINIMA = frozenset({"min", "reduce_min"})
KINKS = MINIMA | {"abs", "max", "reduce_max", "norm"}
COMPARISONS = frozenset({"lt", "le", "gt", "ge"})

# A call that is left in the graph with its own derivative is taken to be smooth.
CUSTOM = "custom_jvp_call", "custom_vjp_call"

_UNLIFTED = """
    sort top_k approx_top_k floor ceil round sign rem cummax cummin reduce_window_max
    reduce_window_min scatter-max scatter-min
"""
_OBSTACLES = frozenset(_UNLIFTED.split())
_CHOICES = COMPARISONS | _OBSTACLES | {"argmax", "argmin", "convert_element_type"}


def is_kink(node: Node) -> bool:
    return node.op in KINKS and node.moving and not node.is_discrete and 0 not in node.shape


def pieces(kink: Node, operands: list[Array]) -> Array:
    """Along a new first axis, the components of a norm or the candidates for a maximum.

    A minimum is the negative of a maximum.
    """
    if kink.op == "norm":
        return kink.params["components"](*operands)
    arrays = [jnp.asarray(array, kink.dtype) for array in operands]
    if "axes" in kink.params:
        axes = kink.params["axes"]
        count = math.prod(arrays[0].shape[axis] for axis in axes)
        stacked = jnp.moveaxis(arrays[0], axes, range(len(axes))).reshape(count, *kink.shape)
    else:
        stacked = jnp.stack([jnp.broadcast_to(array, kink.shape) for array in arrays])
    if is_even(kink):
        return jnp.concatenate([stacked, -stacked])
    return -stacked if kink.op in MINIMA else stacked


def is_even(kink: Node) -> bool:
    """Whether it depends on the magnitudes of its operands alone."""
    return kink.op in ("abs", "norm")


def differentiated(node: Node) -> list[Node]:
    """The inputs through which a derivative in the unknowns reaches a node."""
    if node.op == "stop_gradient":
        return []
    return [a for a in node.inputs if a.moving and not a.is_discrete]


def live(results: Iterable[Node], boundary: Container[Node] = ()) -> list[Node]:
    """The nodes through which the unknowns move the results."""
    return ordered((a for a in results if a.moving), differentiated, boundary)


def obstacle(nodes: Iterable[Node]) -> Node | None:
    """The first of these live nodes that is not smooth and cannot be lifted, if there is one."""

    def discrete(node: Node) -> list[Node]:
        inputs = [] if node.op in CUSTOM else node.inputs
        return [a for a in inputs if a.moving and (a.is_discrete or a.dtype is None)]

    for node in nodes:
        if node.op in _OBSTACLES or "hides" in node.params:
            return node
        choices = [a for a in [node, *discrete(node)] if a.is_discrete]
        if jumps := [a for a in ordered(choices, discrete) if _jumps(a)]:
            return node if node.op in ("select_n", "cond") else jumps[0]
    return None


def _jumps(node: Node) -> bool:
    """Whether a node turns real numbers into a choice that is not the same almost everywhere."""
    real = {a for a in differentiated(node) if a.dtype is not None and a.op != "stop_gradient"}
    if node.op in ("eq", "ne"):
        return len(real) > 1
    infinite = any(a.number in (math.inf, -math.inf) for a in node.operands)
    return node.op in _CHOICES and bool(real) and not infinite
