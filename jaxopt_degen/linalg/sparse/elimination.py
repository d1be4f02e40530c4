"""The pattern of a factor, from that of a symmetric matrix and an order of its pivots."""

from __future__ import annotations

import array
import dataclasses
from typing import Any

import numpy as np

# An entry of the factor costs as much as this many multiplications, in the solves and in memory.
COST_OF_ENTRY = 20.0


class TooLarge(Exception):
    """The factor has at least `entries` entries."""

    def __init__(self, entries: int) -> None:
        self.entries = entries


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Elimination:
    """The pattern of `L` below its diagonal, in the numbering of the pivots.

    A factor is one vector: the inverses of the pivots, the columns of `L`, and for a nonsymmetric
    matrix the rows of `U`, which have the same pattern.

    Attributes:
        order: The row of the matrix that each pivot is.
        pointers: Column `j` has the entries from `pointers[j]` up to `pointers[j + 1]`.
        offsets: Where its rows begin in `rows`, which ascend. A column that has the rows of the one
            before it, less the first, shares them. That leaves `rows` far shorter than the factor.
    """

    order: np.ndarray
    pointers: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray

    @property
    def size(self) -> int:
        return self.order.size

    @property
    def entries(self) -> int:
        return int(self.pointers[-1])

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.pointers)

    @property
    def work(self) -> float:
        """The multiplications of a symmetric factorization."""
        counts = self.counts.astype(float)
        return float(counts @ (counts + 1)) / 2

    @property
    def cost(self) -> float:
        """That of an iteration, in multiplications."""
        return self.work + COST_OF_ENTRY * self.factor_size(True)

    @property
    def parents(self) -> np.ndarray:
        """The first row of each column, or -1 if it has none."""
        return np.where(self.counts > 0, np.append(self.rows, -1)[self.offsets], -1)

    def factor_size(self, symmetric: bool) -> int:
        return self.size + self.entries * (1 if symmetric else 2)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far down its column each of these entries of `L` is."""
        # Keyed by where their list ends, all rows ascend, and one search finds them.
        ends = (self.offsets + self.counts).astype(np.int64)
        edges = ends[np.diff(ends, prepend=0) > 0]
        keys = np.repeat(edges, np.diff(edges, prepend=0)) * self.size + self.rows
        return np.searchsorted(keys, ends[columns] * self.size + rows) - self.offsets[columns]

    def slots(self, rows: np.ndarray, columns: np.ndarray, symmetric: bool) -> np.ndarray:
        """Where these entries of the matrix go in the factor; -1 for `U` if `symmetric`."""
        place = np.argsort(self.order)
        i, j = place[rows], place[columns]
        column, row = np.minimum(i, j), np.maximum(i, j)
        lower = self.size + self.pointers[column] + self.find(row, column)
        upper = -1 if symmetric else lower + self.entries
        return np.select([i == j, i > j], [i, lower], upper).astype(np.int32)


def eliminate(graph: Any, order: np.ndarray, most_entries: int) -> Elimination:
    """Follow the fill as the pivots of a SciPy matrix's symmetric pattern are taken in `order`."""
    from scipy.sparse import triu

    later = triu(graph[order][:, order], k=1, format="csr")
    edges, neighbours = later.indptr.tolist(), later.indices.tolist()
    rows = array.array("i")
    offsets, pointers = [], [0]
    # A column's rows pass to the column that is the first of them.
    inherited: dict[int, set[int]] = {}
    count = offset = 0
    for j in range(order.size):
        below = inherited.pop(j, None) or set()
        below.update(neighbours[edges[j] : edges[j + 1]])
        if count == len(below) + 1 and rows[offset] == j:
            offset += 1
        else:
            offset = len(rows)
            rows.extend(sorted(below))
        count = len(below)
        offsets.append(offset)
        pointers.append(pointers[-1] + count)
        # These rows will fill each other, which shows a large factor long before it is reached.
        least = order.size + pointers[-1] + count * (count - 1) // 2
        if least > most_entries:
            raise TooLarge(least)
        if count > 1:
            parent = rows[offset]
            below.remove(parent)
            smaller = inherited.setdefault(parent, below)
            if smaller is not below:
                smaller, larger = sorted((smaller, below), key=len)
                larger |= smaller
                inherited[parent] = larger
    return Elimination(*(np.asarray(a, np.int32) for a in (order, pointers, offsets, rows)))
