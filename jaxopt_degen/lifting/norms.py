"""Recognize the square root of a sum of squares."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.lifting.graph import Node, derived

# An operand, and the function from its value to components along a new first axis.
_Part = tuple[Node, Callable[[Array], Array]]

# A sum that is written out term by term is followed this deep.
_DEEPEST = 200


def power(node: Node) -> tuple[Node, float] | None:
    """The base and the exponent, if a node is a fixed power."""
    match node.op, node.operands:
        case "square", [base]:
            return base, 2
        case "sqrt", [base]:
            return base, 0.5
        case "integer_pow", [base]:
            return base, node.params["y"]
        case "pow", [base, exponent] if exponent.number is not None:
            return base, exponent.number
        case "mul", [base, other] if base is other:
            return base, 2
    return None


def with_norms(node: Node) -> Node:
    """A norm for the root of a sum of squares, that sum for a norm's square, or else `node`."""
    base, exponent = power(node) or (node, 1)
    if not node.moving or base.shape != node.shape or 0 in node.shape:
        return node
    if exponent == 2 and "square" in base.params:
        return base.params["square"]
    if exponent == 0.5 and (parts := _squares(base, _DEEPEST)):
        return _norm(node, parts, square=base)
    if node.op == "abs" and node.dtype != node.operands[0].dtype:
        return _norm(node, [(node.operands[0], lambda z: jnp.stack([z.real, z.imag]))])
    return node


def hypot(like: Node, legs: list[Node]) -> Node:
    return _norm(like, [(leg, lambda z: jnp.broadcast_to(z, like.shape)[None]) for leg in legs])


def _norm(like: Node, parts: list[_Part], **params: Node) -> Node:
    def components(*arrays: Array) -> Array:
        blocks = [stack(jnp.asarray(z)) for (_, stack), z in zip(parts, arrays, strict=True)]
        return jnp.concatenate(blocks).astype(like.dtype)

    def compute(*arrays: Array) -> Array:
        return jnp.linalg.norm(components(*arrays), axis=0)

    node = derived("norm", [a for a, _ in parts], like, compute, components=components, **params)
    node.origin = like.origin
    return node


def _squares(node: Node, depth: int) -> list[_Part]:
    """The parts whose squares add up to `node`, or none if it is not seen to be such a sum."""
    shape, operands = node.shape, node.operands
    if not depth or node.dtype is None or not jnp.issubdtype(node.dtype, jnp.floating):
        return []

    def then(inner: Node, step: Callable[[Array], Array]) -> list[_Part]:
        def after(stack: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda z: step(stack(z))

        return [(a, after(stack)) for a, stack in _squares(inner, depth - 1)]

    def spread(z: Array) -> Array:
        return jnp.broadcast_to(z.reshape(-1, *(z.shape[1:] or [1] * len(shape))), (len(z), *shape))

    def summed(z: Array, axes: list[int]) -> Array:
        return jnp.moveaxis(z, axes, range(len(axes))).reshape(-1, *shape)

    base, exponent = power(node) or (node, 1)
    if exponent == 2 and base.shape == shape:
        is_abs = base.op == "abs" and "axes" not in base.params
        return [(base.operands[0] if is_abs else base, lambda z: z[None])]
    match node.op, operands:
        case "reduce_sum", [inner] if 0 not in inner.shape:
            return then(inner, lambda z: summed(z, [0, *(k + 1 for k in node.params["axes"])]))
        case "dot_general", [a, b] if a is b and 0 not in a.shape:
            (left, right), (batch, other) = node.params["dimension_numbers"]
            if (left, batch) == (right, other) and len(batch) == len(shape):
                return [(a, lambda z: summed(z, [*left, *batch]))]
        case "add", [a, b]:
            sides = [then(side, spread) for side in operands if side.number != 0]
            return [part for side in sides for part in side] if all(sides) else []
        case ("mul", [a, b]) | ("div", [a, b]):
            a, b = (b, a) if node.op == "mul" and b.number is None else (a, b)
            if b.number is not None and b.number > 0:
                factor = b.number ** (0.5 if node.op == "mul" else -0.5)
                return then(a, lambda z: factor * spread(z))
        case "broadcast_in_dim" | "reshape" | "squeeze" | "convert_element_type", [inner]:
            if math.prod(inner.shape) == math.prod(shape) and not node.params.get("dimensions"):
                return then(inner, lambda z: z.reshape(-1, *shape))
    return []
