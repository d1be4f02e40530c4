"""An array as the translator sees it: the numbers of the cells that hold its entries.

A cell's number is that of its node, shifted, plus its place in the node. Most arrays are a few runs
of neighbouring or of equal cells. They are kept so, and then cost the same however long they are.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxopt_degen.runtime.tracing import rearranging
from jaxopt_degen.vm.opcodes import WRITTEN_ZERO

SHIFT = 32

# Node 0 holds the constants, so theirs are the cells below this number.
CONSTANTS = 1 << SHIFT

# With more runs than this, NumPy is quicker on all entries than Python on each run.
_MOST_RUNS = 12

# Runs of this mean length get an instruction each, which needs no table and can run in tiles.
_LONG_RUN = 12

Run = tuple[int, int, int]
"""The first cell, the step to the next (0 or 1), and their count."""

Shape = tuple[int, ...]


class Cells:
    """The cells of an array, as runs or as a table.

    Attributes:
        runs: The entries in order, or None if they have too many runs.
    """

    __slots__ = ("_key", "_owners", "_table", "runs", "shape", "size")
    _owners: tuple[int, ...] | None

    def __init__(
        self, shape: Shape, size: int, runs: tuple[Run, ...] | None, table: np.ndarray | None = None
    ) -> None:
        self.shape, self.size, self.runs, self._table = shape, size, runs, table
        self._key: Hashable = runs
        self._owners = (runs[0][0] >> SHIFT,) if runs and len(runs) == 1 else None

    @staticmethod
    def one(cell: int) -> Cells:
        return Cells((), 1, ((cell, 0, 1),))

    @staticmethod
    def run(first: int, step: int, count: int) -> Cells:
        return Cells((count,), count, ((first, step if count > 1 else 0, count),) if count else ())

    @staticmethod
    def of_runs(runs: Iterable[Run]) -> Cells:
        merged = _merged(runs)
        size = sum(run[2] for run in merged)
        if len(merged) > _MOST_RUNS:
            return Cells((size,), size, None, _expanded(merged))
        return Cells((size,), size, tuple(merged))

    @staticmethod
    def of(table: Any) -> Cells:
        """The array with these numbers."""
        flat = np.ravel(table)
        return Cells(np.shape(table), flat.size, _runs_in(flat), flat)

    @property
    def flat(self) -> np.ndarray:
        if self._table is None:
            self._table = _expanded(self.runs or ())
        return self._table

    @property
    def table(self) -> np.ndarray:
        return self.flat.reshape(self.shape)

    @property
    def key(self) -> Hashable:
        """Equal only for the same cells in the same order."""
        if self._key is None:
            self._key = self.flat.tobytes()
        return self._key

    @property
    def owners(self) -> tuple[int, ...]:
        """The numbers of the nodes that define the cells, in order."""
        if self._owners is None:
            if self.runs is not None:
                self._owners = tuple(sorted({run[0] >> SHIFT for run in self.runs}))
            else:
                numbers = self.flat >> SHIFT
                changes = numbers[:-1][numbers[1:] != numbers[:-1]]
                found = np.bincount(np.append(changes, numbers[-1])).nonzero()[0]
                self._owners = tuple(found.tolist())
        return self._owners

    @property
    def is_constant(self) -> bool:
        return not any(self.owners)

    @property
    def only(self) -> int | None:
        """The cell that all entries share, if they do."""
        runs = self.runs
        return runs[0][0] if runs and len(runs) == 1 and not runs[0][1] else None

    @property
    def is_consecutive(self) -> bool:
        return self.size < 2 or (self.runs is not None and self.runs[0][1:] == (1, self.size))

    def reshape(self, shape: Shape) -> Cells:
        if shape == self.shape:
            return self
        result = Cells(shape, self.size, self.runs, self._table)
        result._key, result._owners = self._key, self._owners
        return result

    def spread(self, shape: Shape) -> Cells:
        """The array broadcast to `shape`."""
        size = math.prod(shape)
        if size == self.size:
            return self.reshape(shape)
        if (cell := self.only) is not None:
            return Cells.run(cell, 0, size).reshape(shape)
        return Cells.of(np.broadcast_to(self.table, shape))

    def part(self, start: int, stop: int) -> Cells:
        """A slice of the flat array."""
        if self.runs is None:
            return Cells.of(self.flat[start:stop])
        runs, size = [], stop - start
        for first, step, count in self.runs:
            if (length := min(stop, count) - max(start, 0)) > 0:
                runs.append((first + step * max(start, 0), step if length > 1 else 0, length))
            start, stop = start - count, stop - count
        return Cells((size,), size, tuple(runs))

    def split(self, shapes: Iterable[Shape]) -> list[Cells]:
        """The flat array, cut into consecutive arrays of these shapes."""
        parts, start = [], 0
        for shape in shapes:
            parts.append(self.part(start, start := start + math.prod(shape)).reshape(shape))
        return parts

    def take(self, places: np.ndarray) -> Cells:
        """The entries at these places of the flat array."""
        if self.size > 1 and self.runs and self.is_consecutive:
            return Cells.of(places + np.int64(self.runs[0][0]))
        return Cells.of(self.flat[places])


def joined(arrays: Sequence[Cells]) -> Cells:
    """The flat arrays, end to end."""
    if all(array.runs is not None for array in arrays):
        return Cells.of_runs(run for array in arrays for run in array.runs or ())
    return Cells.of(np.concatenate([array.flat for array in arrays]))


def aligned(arrays: Sequence[Cells]) -> list[list[Run]] | None:
    """Equally long arrays, cut wherever a run of any ends: for each piece, its run in each."""
    left = [list(array.runs[::-1]) for array in arrays if array.runs is not None]
    if len(left) < len(arrays):
        return None
    if max(map(len, left)) == 1:
        return [[runs[0] for runs in left]]
    pieces = []
    while left[0]:
        length, piece = min([runs[-1][2] for runs in left]), []
        for runs in left:
            first, step, count = runs.pop()
            piece.append((first, step if length > 1 else 0, length))
            if count > length:
                runs.append((first + step * length, step, count - length))
        pieces.append(piece)
    return pieces


def are_long(pieces: Sequence[Sequence[Run]]) -> bool:
    """Whether these deserve an instruction each."""
    return len(pieces) == 1 or sum(piece[0][2] for piece in pieces) >= _LONG_RUN * len(pieces)


def rearranged(name: str, params: dict[str, Any], arrays: list[Cells], shape: Shape) -> list[Cells]:
    """The results of a primitive that only moves entries. The first has this `shape`."""
    first = arrays[0]
    match name:
        case "squeeze" | "reshape" if not (name == "reshape" and params["dimensions"]):
            return [first.reshape(shape)]
        case "broadcast_in_dim" if first.size == 1:
            return [first.spread(shape)]
        case "broadcast_in_dim" if first.size == math.prod(shape):
            if list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"]):
                return [first.reshape(shape)]
        case "slice" if shape and shape[1:] == first.shape[1:] and not params["strides"]:
            start = params["start_indices"][0] * math.prod(shape[1:])
            return [first.part(start, start + math.prod(shape)).reshape(shape)]
        case "concatenate" | "stack" if params.get("dimension", params.get("axis")) == 0:
            return [joined(arrays).reshape(shape)]
    results = rearranging.rearrange(name, params, [array.table for array in arrays])
    return list(map(Cells.of, results or ()))


def _merged(runs: Iterable[Run]) -> list[Run]:
    merged: list[Run] = []
    for run in runs:
        if merged:
            first, step, count = merged[-1]
            step = step if count > 1 else run[0] - first
            # Constants such as 0 and 1 stay runs of their own, so that identities apply to them.
            follows = run[0] == first + step * count and (run[2] == 1 or run[1] == step)
            if follows and (step == 0 or (step == 1 and first > WRITTEN_ZERO)):
                merged[-1] = first, step, count + run[2]
                continue
        merged.append(run if run[2] > 1 else (run[0], 0, 1))
    return merged


def _expanded(runs: Sequence[Run]) -> np.ndarray:
    if len(runs) == 1:
        first, step, count = runs[0]
        return np.arange(first, first + count) if step else np.full(count, first)
    if sum(run[2] for run in runs) <= _MOST_RUNS**2:
        return np.array([a + step * k for a, step, count in runs for k in range(count)], np.int64)
    return np.concatenate([_expanded([run]) for run in runs])


def _runs_in(flat: np.ndarray) -> tuple[Run, ...] | None:
    if flat.size <= _MOST_RUNS:
        return tuple(_merged([(cell, 0, 1) for cell in flat.tolist()]))
    # Most tables show in their first entries that they have too many.
    if flat.size > 1024 and np.count_nonzero((flat[1:512] - flat[:511]) >> 1) >= _MOST_RUNS:
        return None
    steps = flat[1:] - flat[:-1]
    if np.count_nonzero(steps >> 1) >= _MOST_RUNS:
        return None
    ends = np.flatnonzero(steps[1:] != steps[:-1])
    if ends.size > 2 * _MOST_RUNS:
        return None
    runs, start = [(int(flat[0]), 0, 1)], 1
    for stop in [*(ends + 2).tolist(), flat.size]:
        step, first = int(steps[start - 1]), int(flat[start])
        if step == 0 or (step == 1 and first > WRITTEN_ZERO):
            runs.append((first, step, stop - start))
        elif stop - start > _MOST_RUNS:
            return None
        else:
            runs += [(cell, 0, 1) for cell in flat[start:stop].tolist()]
        start = stop
    merged = _merged(runs)
    return tuple(merged) if len(merged) <= _MOST_RUNS else None
