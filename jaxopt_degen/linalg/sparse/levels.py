"""`L D U` on a known pattern in JAX alone, with memory linear in the factor.

Columns at one height of the elimination tree do not depend on each other. So a loop takes the
heights in turn, a fixed number of operations at a time, each a gather and a scatter. The products
of a factorization far outnumber its entries, so their places are worked out in the loop.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg.sparse.elimination import Elimination

# Operations in a turn of a loop. More would fill a GPU no better, and waste more on padding.
_WIDEST = 2**15

# A program is lowered once for each of its operations, and they share one schedule.
_CACHE_SIZE = 2


@dataclasses.dataclass(frozen=True)
class _Turns:
    """Turn `k` takes the entries `edges[k]` up to `edges[k + 1]`, in `width` operations at most."""

    edges: np.ndarray
    width: int


@dataclasses.dataclass(frozen=True)
class _Schedule:
    """
    Attributes:
        rows, columns: The position of each entry of `L`.
        sequence: The entries by height.
    """

    rows: np.ndarray
    columns: np.ndarray
    sequence: np.ndarray
    factoring: _Turns
    solving: _Turns

    def entries(self, turns: _Turns, k: Array) -> tuple[Array, Array]:
        """The entries of a turn, padded to its width, and which of them are no padding."""
        edges = jnp.asarray(turns.edges)
        places = edges[k] + jnp.arange(turns.width, dtype=jnp.int32)
        return _at(self.sequence, places), places < edges[k + 1]


def _at(array: Array | np.ndarray, places: Array) -> Array:
    return jnp.asarray(array).at[places].get(mode="clip", wrap_negative_indices=False)


@functools.lru_cache(_CACHE_SIZE)
def _schedule(elimination: Elimination) -> _Schedule:
    counts, pointers = elimination.counts, elimination.pointers
    columns = np.repeat(np.arange(elimination.size, dtype=np.int32), counts)
    number = np.arange(elimination.entries, dtype=np.int32)
    rows = elimination.rows[(elimination.offsets - pointers[:-1])[columns] + number]
    heights = [0] * elimination.size
    children = np.flatnonzero(counts)
    for child, parent in zip(children.tolist(), rows[pointers[children]].tolist(), strict=True):
        heights[parent] = max(heights[parent], heights[child] + 1)
    height = np.asarray(heights, np.int32)[columns]
    sequence = np.argsort(height, kind="stable").astype(np.int32)
    ends = np.cumsum(np.bincount(height))
    products = (pointers[columns + 1] - number)[sequence]
    return _Schedule(
        rows, columns, sequence, _turns(products, ends), _turns(np.ones_like(products), ends)
    )


def _turns(costs: np.ndarray, ends: np.ndarray) -> _Turns:
    """Cut entries with these costs into turns, none of which passes the end of a height."""
    spent = np.concatenate([[0], np.cumsum(costs, dtype=np.int64)])
    width = int(max(costs.max(), min(spent[-1] // ends.size + 1, _WIDEST)))
    edges = [0]
    for end in ends.tolist():
        while edges[-1] < end:
            edges.append(min(end, int(spent.searchsorted(spent[edges[-1]] + width, "right")) - 1))
    return _Turns(np.asarray(edges, np.int32), width)


def factor(
    elimination: Elimination, values: Array, floors: Array, symmetric: bool
) -> tuple[Array, Array]:
    """The factor of the matrix whose `values` lie in its places, and the pivots.

    A pivot that is smaller in magnitude than its floor is replaced by it.
    """
    n = elimination.size
    upper = 0 if symmetric else elimination.entries

    def floored(pivots: Array, floors: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < jnp.abs(floors), floors, pivots)

    if elimination.entries == 0:
        return 1 / floored(values, floors), floored(values, floors)
    schedule = _schedule(elimination)
    turns = schedule.factoring

    def update(k: Array, values: Array) -> Array:
        p, q, present = _pairs(elimination, schedule, k)
        column = _at(schedule.columns, p)
        pivots = floored(_at(values, column), _at(floors, column))
        j, i = _at(schedule.rows, p), _at(schedule.rows, q)
        below = n + _find(elimination, schedule, i, j)
        places = [jnp.where(present, jnp.where(p == q, j, below), values.size)]
        terms = [_at(values, n + q) * (_at(values, n + upper + p) / pivots)]
        if not symmetric:
            places.append(jnp.where(present & (p != q), below + upper, values.size))
            terms.append(_at(values, n + upper + q) * (_at(values, n + p) / pivots))
        return values.at[jnp.concatenate(places)].add(-jnp.concatenate(terms), mode="drop")

    values = lax.fori_loop(0, turns.edges.size - 1, update, values)
    pivots = floored(values[:n], floors)
    triangles = values[n:].reshape(-1, elimination.entries) / pivots[None, schedule.columns]
    return jnp.concatenate([1 / pivots, triangles.ravel()]), pivots


def _pairs(elimination: Elimination, schedule: _Schedule, k: Array) -> tuple[Array, Array, Array]:
    """Each entry of turn `k` with each entry from it down its column, and which pairs are real."""
    entries, present = schedule.entries(schedule.factoring, k)
    ends = _at(elimination.pointers, _at(schedule.columns, entries) + 1)
    counts = jnp.where(present, ends - entries, 0)
    after = jnp.cumsum(counts, dtype=jnp.int32)
    number = jnp.arange(entries.size, dtype=jnp.int32)
    owner = jnp.cumsum(jnp.zeros_like(number).at[after].add(1, mode="drop"), dtype=jnp.int32)
    return _at(entries, owner), _at(ends - after, owner) + number, number < after[-1]


def _find(elimination: Elimination, schedule: _Schedule, rows: Array, columns: Array) -> Array:
    """The entries of `L` at these positions, by bisection."""
    ends = _at(elimination.pointers, columns + 1)
    bits = int(elimination.counts.max() - 1).bit_length()

    def narrow(step: Array, found: Array) -> Array:
        further = found + (1 << (bits - 1 - step)).astype(jnp.int32)
        return jnp.where((further < ends) & (_at(schedule.rows, further) <= rows), further, found)

    start = _at(elimination.pointers, columns)
    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), narrow, start)


def solve(elimination: Elimination, factor: Array, right: Array) -> Array:
    """Solve with a factor, in the numbering of the pivots."""
    n = elimination.size
    if elimination.entries == 0:
        return factor * right
    schedule = _schedule(elimination)
    count = schedule.solving.edges.size - 1

    def substitute(k: Array, x: Array, start: int, known: np.ndarray, wanted: np.ndarray) -> Array:
        p, present = schedule.entries(schedule.solving, k)
        terms = _at(factor, start + p) * _at(x, _at(known, p))
        return x.at[jnp.where(present, _at(wanted, p), n)].add(-terms, mode="drop")

    def forward(k: Array, x: Array) -> Array:
        return substitute(k, x, n, schedule.columns, schedule.rows)

    def backward(k: Array, x: Array) -> Array:
        upper = factor.size - elimination.entries
        return substitute(count - 1 - k, x, upper, schedule.rows, schedule.columns)

    return lax.fori_loop(0, count, backward, factor[:n] * lax.fori_loop(0, count, forward, right))
