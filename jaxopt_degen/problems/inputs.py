"""Accept data as people type it, and refuse what has no meaning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.model import INFINITY
from jaxopt_degen.problems.held import is_data, is_module, is_setting
from jaxopt_degen.trees import PyTree


def _is_number_list(node: Any) -> bool:
    """Whether `node` is a list of scalars, or a list of such lists that are equally long."""
    if not isinstance(node, list) or not node:
        return False
    if all(is_data(item) and np.ndim(item) == 0 for item in node):
        return True
    return all(map(_is_number_list, node)) and len(set(map(jax.tree.structure, node))) == 1


def _stack(items: list[Any]) -> Any:
    leaves = jax.tree.leaves(items)
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        return jnp.asarray(items)
    return np.asarray(items)


def _is_scipy_sparse(leaf: Any) -> bool:
    return type(leaf).__module__.startswith("scipy.sparse")


def with_arrays(tree: PyTree) -> PyTree:
    """Turn lists of numbers and SciPy's sparse matrices into arrays, and leave the rest."""

    def convert(leaf: Any) -> Any:
        if _is_scipy_sparse(leaf):
            return leaf.toarray()
        return _stack(leaf) if _is_number_list(leaf) else leaf

    return jax.tree.map(
        convert, tree, is_leaf=lambda node: _is_number_list(node) or is_module(node)
    )


def check_real(tree: PyTree, name: str) -> PyTree:
    """Return `tree` with its lists made arrays, if all its leaves are real."""
    tree = with_arrays(tree)
    for leaf in jax.tree.leaves(tree):
        if not is_data(leaf):
            raise TypeError(
                f"{name} holds a {type(leaf).__name__}. Give numbers, arrays, or pytrees of them."
            )
        if jnp.iscomplexobj(leaf):
            raise TypeError(
                f"{name} is complex, and only real problems can be solved. Write it in terms of "
                "its real and imaginary parts."
            )
    return tree


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """`tree` with every leaf a real JAX array."""
    return jax.tree.map(jnp.asarray, check_real(tree, name))


def working_dtype(tree: PyTree) -> np.dtype:
    """float32 or float64, as the arrays in `tree` promote. Integers and Python floats adapt."""
    floats = [
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    widest = max((dtype.itemsize for dtype in floats), default=8)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if widest >= 8 else np.float32))


def check_bound(bound: PyTree, name: str) -> PyTree:
    """`bound` with real leaves. None within a list or a tuple of numbers is no bound."""
    infinite = -np.inf if name == "lb" else np.inf
    if bound is None:
        return None

    def of_module(node: PyTree) -> PyTree:
        """In a copy of `x0` with other arrays, the settings bound nothing."""
        return jax.tree.map(lambda b: None if is_setting(b) else b, node)

    bound = jax.tree.map(lambda b: of_module(b) if is_module(b) else b, bound, is_leaf=is_module)
    return check_real(
        jax.tree.map(lambda b: infinite if b is None else b, bound, is_leaf=lambda b: b is None),
        name,
    )


def flat_bound(bound: PyTree, x0: PyTree, dtype: np.dtype, name: str) -> Array | None:
    """A bound for each entry of `x0`, from a scalar or a pytree prefix of it."""
    if bound is None:
        return None
    pieces = [jnp.ravel(piece) for piece in _spread(bound, x0, dtype, name)]
    flat = jnp.concatenate(pieces)
    return jnp.where(jnp.abs(flat) >= INFINITY, jnp.where(flat > 0, jnp.inf, -jnp.inf), flat)


def _children(tree: PyTree) -> tuple[list[Any], Any]:
    keyed, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return [(jax.tree_util.keystr(path), child) for path, child in keyed], structure


def _spread(bound: PyTree, x0: PyTree, dtype: np.dtype, name: str) -> list[Array]:
    """An array of bounds for each leaf of `x0`."""
    if is_data(x0):
        if isinstance(bound, dict):
            raise ValueError(f"{name} is a dict, but x0 is an array there. Give an array.")
        return [_broadcast(jnp.asarray(bound, dtype), np.shape(x0), name)]
    if is_data(bound):
        leaves = jax.tree.leaves(x0)
        if np.ndim(bound) == 0 or not isinstance(x0, list | tuple) or len(bound) != len(x0):
            return [piece for leaf in leaves for piece in _spread(bound, leaf, dtype, name)]
        bound = list(bound)  # It was a list with a number for each part of x0.
    (parts, structure), (wanted, wanted_structure) = _children(bound), _children(x0)
    both_sequences = isinstance(bound, list | tuple) and isinstance(x0, list | tuple)
    if len(parts) != len(wanted) or (structure != wanted_structure and not both_sequences):
        raise ValueError(
            f"{name} has the structure {structure}, but x0 has {wanted_structure}. Give a scalar "
            "or a pytree prefix of x0, with None or an infinity for a part that has no bound."
        )
    return [
        piece
        for (key, part), (_, leaf) in zip(parts, wanted, strict=True)
        for piece in _spread(part, leaf, dtype, name + key)
    ]


def _broadcast(bound: Array, shape: tuple[int, ...], name: str) -> Array:
    if bound.squeeze().shape == tuple(size for size in shape if size != 1):
        return bound.reshape(shape)  # A column for a vector, or the reverse.
    try:
        return jnp.broadcast_to(bound, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {bound.shape}, but x0 has shape {shape} there. Give a scalar, or "
            "one bound for each unknown."
        ) from None
