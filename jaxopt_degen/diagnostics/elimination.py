"""Gaussian elimination on the rows of a large sparse matrix, to find those that are redundant.

SciPy has no sparse factorization that reveals the rank, and a basis of singular vectors would be
dense. Elimination gives each dependence as a combination of only the rows that take part in it.
"""

import collections
import heapq
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxopt_degen.kkt.precision import SUM_ROUNDOFFS, Precision

# A pivot is at least this share of the largest entry in its row, the usual price for sparsity.
_PIVOT_SHARE = 0.5

# Python updates this many entries, and traces this many weights back, in some seconds each.
_MOST_UPDATES = 15 * 10**6
_MOST_WEIGHTS = 5 * 10**5

_Row = dict[int, float]


def eliminate(matrix: Any, precision: Precision) -> tuple[np.ndarray, Any] | None:
    """The redundant rows of a matrix with unit rows, and for each a combination that vanishes.

    The combinations are the columns of a sparse matrix. None if there is too much fill or growth.
    """
    rows: list[_Row] = [
        dict(zip(matrix.indices[a:b].tolist(), matrix.data[a:b].tolist(), strict=True))
        for a, b in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    ]
    holders = collections.defaultdict(set)
    for i, row in enumerate(rows):
        for column in row:
            holders[column].add(i)
    subtracted: list[_Row] = [{} for _ in rows]
    order: dict[int, int] = {}
    redundant, updates = [], 0

    def priority(i: int) -> tuple[int, int, float, int]:
        # Large pivots keep the weights small, and within a decade short rows cause the least fill.
        size = max(map(abs, rows[i].values()), default=0.0)
        return int(-math.log10(max(size, precision.eps))), len(rows[i]), -size, i

    queue = sorted(map(priority, range(len(rows))))
    while queue:
        key = heapq.heappop(queue)
        i = key[-1]
        if i in order or key != priority(i):
            continue
        order[i], row = len(order), rows[i]
        for column in row:
            holders[column].discard(i)
        size = max(map(abs, row.values()), default=0.0)
        if size <= precision.zero:
            redundant.append(i)
            continue
        eligible = (column for column, entry in row.items() if abs(entry) >= _PIVOT_SHARE * size)
        column = min(eligible, key=lambda column: (len(holders[column]), -abs(row[column])))
        pivot = row.pop(column)
        for k in holders.pop(column):
            other = rows[k]
            factor = subtracted[k][i] = other.pop(column) / pivot
            for place, entry in row.items():
                other[place] = other.get(place, 0.0) - factor * entry
                holders[place].add(k)
                # What has cancelled would otherwise spread as fill.
                if abs(other[place]) <= SUM_ROUNDOFFS * precision.eps * abs(factor * entry):
                    del other[place]
                    holders[place].remove(k)
            updates += len(other)
            heapq.heappush(queue, priority(k))
        if updates > _MOST_UPDATES:
            return None

    places: list[int] = []
    weights: list[float] = []
    pointers = [0]
    for i in redundant:
        combination = _combination(i, subtracted, order, precision.zero)
        places += combination
        weights += combination.values()
        pointers.append(len(places))
        if len(places) > _MOST_WEIGHTS:
            return None
    # Beside weights this large, what tells two combinations apart is lost.
    if max(map(abs, weights), default=0.0) > precision.eps**-0.5:
        return None
    shape = len(rows), len(redundant)
    return np.array(redundant, int), sp.csc_array((weights, places, pointers), shape)


def _combination(row: int, subtracted: list[_Row], order: dict[int, int], zero: float) -> _Row:
    """The weights of the original rows in what elimination has made of this one."""
    pending, queue, result = {row: 1.0}, [(-order[row], row)], {}
    while queue:
        _, i = heapq.heappop(queue)
        weight = pending.pop(i)
        if abs(weight) <= zero:
            continue
        result[i] = weight
        for k, factor in subtracted[i].items():
            if k not in pending:
                heapq.heappush(queue, (-order[k], k))
            pending[k] = pending.get(k, 0.0) - factor * weight
    return result
