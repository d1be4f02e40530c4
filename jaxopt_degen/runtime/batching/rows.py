"""The arguments and results of a sweep in the host's memory, moved a chunk at a time."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxopt_degen.trees import PyTree

# JAX takes over a NumPy array on the CPU without a copy if it starts at a multiple of this.
_ALIGNMENT = 64


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Consecutive problems, dealt out evenly to `devices` runs of `capacity` rows.

    Attributes:
        window: Rows of the table that can serve as they are, if any. They hold the problems.
    """

    problems: range
    devices: int
    capacity: int
    window: range | None

    @staticmethod
    def within(rows: range, problems: range, devices: int, capacity: int) -> "Chunk":
        height = devices * capacity
        start = min(problems.start, rows.stop - height)
        fits = len(problems) == height or (devices == 1 and start >= rows.start)
        return Chunk(problems, devices, capacity, range(start, start + height) if fits else None)

    def live(self) -> np.ndarray:
        """Which rows hold a problem."""
        if self.window is not None:
            rows = np.arange(self.window.start, self.window.stop)
            return (rows >= self.problems.start) & (rows < self.problems.stop)
        edges = np.arange(self.devices + 1) * len(self.problems) // self.devices
        return (np.arange(self.capacity) < np.diff(edges)[:, None]).ravel()


class Table:
    """A pytree of arrays with a row for each problem. NumPy's arrays are never copied whole."""

    def __init__(self, tree: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._arrays = list(map(on_host, self._leaves))

    def shapes(self, rows: int) -> PyTree:
        """The form of a chunk of so many rows."""
        return jax.tree.unflatten(self._structure, [shape_of_rows(a, rows) for a in self._leaves])

    def cut(self, chunk: Chunk) -> PyTree:
        """The rows of a chunk. Spare ones repeat a problem, since zeros might not make one."""
        rows = chunk.window or chunk.problems
        parts = [array[rows.start : rows.stop] for array in self._arrays]
        if chunk.window is None:
            places = np.cumsum(chunk.live()) - 1
            parts = [_taken(part, places) for part in parts]
        return jax.tree.unflatten(self._structure, map(_like, self._leaves, parts))


def count_of(batch: PyTree) -> int:
    """The length of the leading axis."""
    return len(jax.tree.leaves(batch)[0])


def shape_of_rows(leaf: Any, *rows: int) -> jax.ShapeDtypeStruct:
    """The form in which JAX takes so many rows of `leaf`, or one row without its leading axis."""
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct((*rows, *leaf.shape[1:]), dtype)


def empty_results(shapes: PyTree, count: int) -> PyTree:
    """Room for `count` results, of which a chunk has these `shapes`."""
    return jax.tree.map(lambda leaf: _aligned((count, *leaf.shape[1:]), leaf.dtype), shapes)


def paste(results: PyTree, chunk: Chunk, solved: PyTree) -> None:
    """Write the results of a chunk into their rows."""
    first = chunk.problems.start - (chunk.window or chunk.problems).start
    together = chunk.devices == 1 or chunk.window is not None
    live = slice(first, first + len(chunk.problems)) if together else chunk.live()
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved), strict=True):
        whole[chunk.problems.start : chunk.problems.stop] = np.asarray(part)[live]


def on_host(leaf: Any) -> np.ndarray:
    """`leaf` as NumPy's, without a copy if it is in the host's memory."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _like(leaf: Any, rows: Any) -> Any:
    return jax.random.wrap_key_data(rows, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else rows


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _taken(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    out = _aligned((len(places), *array.shape[1:]), array.dtype)
    return np.take(array, places, axis=0, out=out, mode="clip")


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)
