"""The leaves of a pytree that are held as they are, such as a network's activation function."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_degen.runtime.tracing.fingerprint import fingerprint
from jaxopt_degen.trees import PyTree, record, static


def is_data(leaf: Any) -> bool:
    """Whether a leaf is a number or an array, as opposed to a function, a string or an object."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | numbers.Number)


def is_module(node: Any) -> bool:
    """Whether `node` is an object that holds settings: functions, strings, flags or random keys.

    Its Python numbers are then settings too, as Equinox and Flax have it.
    """
    if node is None or isinstance(node, tuple | list | dict) or is_data(node):
        return False
    leaves = jax.tree.leaves(node)
    # In a plain record a whole number is a start, and in a network it is a size.
    network = any(kind.__module__.startswith(("equinox", "flax")) for kind in type(node).__mro__)
    if network and any(type(leaf) is int for leaf in leaves) and any(map(_is_array, leaves)):
        return True
    return any(leaf is not node and is_setting(leaf) for leaf in leaves)


def is_setting(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, bool) or not is_data(leaf)


def _flags(tree: PyTree, plain: Any, in_module: Any) -> list[bool]:
    """`in_module` of each leaf that is in a module, and `plain` of every other."""
    return [
        flag
        for node in jax.tree.leaves(tree, is_leaf=is_module)
        for flag in (map(in_module, jax.tree.leaves(node)) if is_module(node) else [plain(node)])
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """A leaf that is not data. JAX compares these, and an object that holds arrays has no `==`."""

    value: Any

    def __hash__(self) -> int:
        return hash(fingerprint(self.value))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Static)
            and type(self.value) is type(other.value)
            and fingerprint(self.value) == fingerprint(other.value)
        )


def _is_array(leaf: Any) -> bool:
    return is_data(leaf) and hasattr(leaf, "dtype")


def separate(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
    """Split a pytree into its data, and a skeleton of everything else."""
    leaves, structure = jax.tree.flatten(tree)
    if all(map(_is_array, leaves)):  # The usual case, and the search for modules is slow.
        return leaves, (structure, (None,) * len(leaves))
    pairs = list(zip(leaves, _flags(tree, is_data, _is_array), strict=True))
    others = tuple(None if flag else _Static(leaf) for leaf, flag in pairs)
    return [leaf for leaf, flag in pairs if flag], (structure, others)


def combine(data: list[Any], skeleton: tuple[Any, ...]) -> PyTree:
    """Undo `separate`."""
    structure, others = skeleton
    supply = iter(data)
    return jax.tree.unflatten(structure, [next(supply) if o is None else o.value for o in others])


@record
class Held:
    """The leaves of an `x` that are no unknowns, as a pytree that compiled code can return.

    Attributes:
        unknowns: The rest of `x`, with None in their places, or None if it is not attached.
        arrays: Those that are data, such as random keys and whole numbers.
        is_array: For each data leaf of `x`, whether it is one of those.
    """

    unknowns: PyTree
    arrays: list[Any]
    is_array: tuple[bool, ...] = static()
    skeleton: tuple[Any, ...] = static()

    def around(self, unknowns: PyTree) -> "Held":
        return dataclasses.replace(self, unknowns=unknowns)

    def whole(self) -> PyTree:
        supplies = iter(jax.tree.leaves(self.unknowns)), iter(self.arrays)
        return combine([next(supplies[flag]) for flag in self.is_array], self.skeleton)


def split(x: PyTree) -> tuple[PyTree, Held | None]:
    """`x` with None for all but its unknowns, and the rest if there is any."""

    def is_meant(leaf: Any) -> bool:
        """Anything array-like is taken for an unknown, and is refused later if it is not real."""
        return not is_setting(leaf) or isinstance(leaf, bool) or _is_foreign(leaf)

    def is_weight(leaf: Any) -> bool:
        return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)

    flags = _flags(x, is_meant, is_weight)
    if all(flags) or not any(flags):
        return x, None
    leaves, structure = jax.tree.flatten(x)
    data, skeleton = separate(x)
    is_array = [not flag for flag, other in zip(flags, skeleton[1], strict=True) if other is None]
    arrays = [leaf for leaf, flag in zip(data, is_array, strict=True) if flag]
    kept = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    return jax.tree.unflatten(structure, kept), Held(None, arrays, tuple(is_array), skeleton)


def _is_foreign(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)


def whole(x: PyTree) -> PyTree:
    """The `x` of a compiled solve as the user wrote it."""
    return x.whole() if isinstance(x, Held) else x


def unknowns_of(x: PyTree) -> PyTree:
    """The unknowns in the `x` of a user or of a compiled solve."""
    return x.unknowns if isinstance(x, Held) else split(x)[0]
