"""What detection knows about an array: its values, nothing, or what its entries depend on."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

# No array may have more dependences than this, which takes 50 MB and some hundredths of a second.
_MOST_ENTRIES = 10**7


class Undetected(Exception):
    """There is no useful pattern, for the reason given."""


class Opaque:
    """An array that varies with the point or the data, and not with the direction."""


class Fixed:
    """An array that never varies. Most are never looked at, so it is computed on demand."""

    def __init__(self, compute: Callable[[], Any], operands: Sequence[Fixed] = ()) -> None:
        self._compute, self._waiting = compute, list(operands)

    @classmethod
    def of(cls, array: Any) -> Fixed:
        return cls(lambda: array)

    @functools.cached_property
    def array(self) -> np.ndarray:
        # Operands first and without recursion, since Python's `sum` makes a long chain.
        path = [self]
        while self._waiting or len(path) > 1:
            if path[-1]._waiting:
                path.append(path[-1]._waiting.pop())
            else:
                _ = path.pop().array
        return np.asarray(self._compute())


@dataclasses.dataclass(frozen=True)
class Moving:
    """An array whose entries depend on some entries of the direction.

    Attributes:
        sets: A boolean SciPy matrix with a row for each set of such entries. Row 0 is empty.
        labels: The row for each entry of the array. To move entries is to move these.
    """

    sets: Any
    labels: np.ndarray

    @classmethod
    def of(cls, rows: Any, shape: Sequence[int]) -> Moving:
        """The array whose entries have these sets, in order."""
        from scipy.sparse import csr_array

        pointers = np.concatenate([rows.indptr[:1], rows.indptr])
        sets = csr_array((rows.data, rows.indices, pointers), (rows.shape[0] + 1, rows.shape[1]))
        return cls(sets, np.arange(1, sets.shape[0], dtype=np.int32).reshape(shape))

    def relabelled(self, labels: Any) -> Moving:
        return Moving(self.sets, np.asarray(labels))

    def rows(self) -> Any:
        """The set of each entry."""
        check_size(np.diff(self.sets.indptr)[self.labels].sum(dtype=np.int64))
        return self.sets[self.labels.ravel()]

    def collected(self, targets: np.ndarray, labels: np.ndarray, shape: Sequence[int]) -> Moving:
        """An array in which the entry at each flat place in `targets` gains a label's set."""
        from scipy.sparse import csr_array

        size, (count, width) = math.prod(shape), self.sets.shape
        places = targets.ravel(), labels.ravel()
        links = csr_array((np.ones(targets.size, bool), places), (size, count))
        check_size(np.minimum(links @ np.diff(self.sets.indptr).astype(float), width).sum())
        return Moving.of(links @ self.sets, shape)

    def merged(self, axes: Iterable[int]) -> Moving:
        """The union along these axes, which are left with a length of 1."""
        axes = set(axes)
        shape = [1 if axis in axes else size for axis, size in enumerate(self.labels.shape)]
        targets = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.labels.shape)
        return self.collected(targets, self.labels, shape)

    def spread(self, shape: Sequence[int]) -> Moving:
        same = self.labels.shape == tuple(shape)
        return self if same else self.relabelled(np.broadcast_to(self.labels, shape))

    def members(self) -> np.ndarray:
        """The set of an array's only entry."""
        label, pointers = self.labels.item(), self.sets.indptr
        return self.sets.indices[pointers[label] : pointers[label + 1]]

    def blurred(self, axes: Iterable[int]) -> Moving:
        """The array if its entries were mixed in an unknown way along these axes."""
        return self.merged(axes).spread(self.labels.shape)


Value = Opaque | Fixed | Moving


def check_size(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise Undetected(f"a step in the functions couples {entries:.2g} pairs of entries")


def union(values: Iterable[Value], shape: Sequence[int]) -> Value:
    """An array of this shape that depends on all that these do, after broadcasting."""
    moving = [value.spread(shape) for value in values if isinstance(value, Moving)]
    if len(moving) < 2:
        return moving[0] if moving else Opaque()
    if math.prod(shape) == 1:
        return _union_of_scalars(moving)
    return Moving.of(functools.reduce(operator.add, (value.rows() for value in moving)), shape)


def _union_of_scalars(values: list[Moving]) -> Moving:
    """A model may be thousands of these, and SciPy's indexing would be most of their cost."""
    from scipy.sparse import csr_array

    parts = [value.members() for value in values]
    members = np.unique(np.concatenate(parts))
    for value, part in zip(values, parts, strict=True):
        if part.size == members.size:
            return value
    pointers, first = np.array([0, 0, members.size], members.dtype), values[0]
    sets = csr_array((np.ones(members.size, bool), members, pointers), (2, first.sets.shape[1]))
    return Moving(sets, np.ones(first.labels.shape, np.int32))


def in_common(values: Sequence[Value], shapes: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """One matrix of sets for all these arrays, and the labels of each in it."""
    from scipy.sparse import vstack

    labels = [np.zeros(shape, np.int32) for shape in shapes]
    moving = {k: value for k, value in enumerate(values) if isinstance(value, Moving)}
    first = next(iter(moving.values())).sets
    if all(value.sets is first for value in moving.values()):
        return first, [moving[k].labels if k in moving else none for k, none in enumerate(labels)]
    blocks, start = [first[:1]], 1
    for k, value in moving.items():
        used, renumbered = np.unique(value.labels, return_inverse=True)
        labels[k] = (start + renumbered).astype(np.int32).reshape(shapes[k])
        blocks.append(value.sets[used])
        start += used.size
    return vstack(blocks, format="csr"), labels
