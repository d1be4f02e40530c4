"""Choose the order in which the Newton matrix `[[H, J'], [J, -I]]` is factored.

The matrix is quasi-definite once `H` is positive definite, and then any order will do. But `H` is
often definite only along the rows. Taking the rows first is then still safe: it is the dense back
end's Cholesky factorization of `H + J'J`. A row joins all of its unknowns, though, so long rows
wait their turn among the unknowns where that saves enough work.
"""

import dataclasses
import functools

import numpy as np

from jaxopt_degen.linalg import memory
from jaxopt_degen.linalg.sparse.elimination import Elimination, TooLarge
from jaxopt_degen.linalg.sparse.ordering import eliminate_sparsely
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.linalg.sparse.supernodes import Supernodal, in_panels

# The longest rows to take first, from the safest choice to the sparsest. The middle one tells the
# rows of a difference scheme from sums over many unknowns.
_LONGEST_FIRST = (1000, 30, 0)

# The safer order is kept while it costs at most this many times the cheapest, which would spend
# about as much on refinement.
_PRICE_OF_SAFETY = 3.0

# A convex problem is safe in any order. But rows that come first need no floor on the pivots, which
# keeps more digits where they are nearly dependent. In an LP they are all but never as cheap.
_PRICE_OF_ACCURACY = 1.4

# An order is not tried if its first rows alone cost this many multiplications for each entry of the
# problem. Forming their product would take longer than all the rest.
_MOST_JOINS = 100.0

# Enough for the problems that one process alternates between.
_CACHE_SIZE = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """How to factor every Newton matrix that has these two patterns."""

    hessian: Pattern
    jacobian: Pattern
    elimination: Supernodal

    @functools.cached_property
    def waiting(self) -> np.ndarray:
        """Which entries of the Jacobian have their row taken after their unknown."""
        place = np.argsort(self.elimination.order)
        return place[self.jacobian.rows + self.hessian.shape[0]] > place[self.jacobian.columns]

    @property
    def cost(self) -> float:
        """That of an iteration, in multiplications."""
        return self.elimination.cost

    def slots(self, symmetric: bool) -> np.ndarray:
        """The place in the factor of each entry of `H`, of `J`, and unless symmetric of `J'`."""
        h, rows = self.hessian, self.jacobian.rows + self.hessian.shape[0]
        columns, slots = self.jacobian.columns, self.elimination.slots
        own, below, above = (
            slots(*at, symmetric) for at in ((h.rows, h.columns), (rows, columns), (columns, rows))
        )
        return np.concatenate([own, np.maximum(below, above)] if symmetric else [own, below, above])


def analyse(
    hessian: Pattern, jacobian: Pattern, bytes_each: int, semidefinite: bool = False
) -> Analysis:
    """The analysis, or `MemoryError` if entries of this size would pass the limit.

    If the Hessian is `semidefinite`, no row needs to come first.
    """
    try:
        return _analyse(hessian, jacobian, memory.most_entries(bytes_each), semidefinite)
    except TooLarge as error:
        raise memory.refusal(
            f"The sparse factor of this problem, with {hessian.shape[0]:,} unknowns and "
            f"{jacobian.shape[0]:,} constraints,",
            error.entries,
            bytes_each,
            "Terms that couple many unknowns fill it in: give each such sum an unknown of its own, "
            "defined by an equality, or use a coarser model.",
        ) from None


@functools.lru_cache(_CACHE_SIZE)
def _analyse(
    hessian: Pattern, jacobian: Pattern, most_entries: int, semidefinite: bool
) -> Analysis:
    lengths = jacobian.lengths.astype(float)
    budget = _MOST_JOINS * (hessian.size + jacobian.size + sum(jacobian.shape))
    limits = _LONGEST_FIRST[-1:] if semidefinite and not hessian.size else _LONGEST_FIRST
    choices = {int(np.sum(lengths <= most)): lengths <= most for most in limits}
    found, refused = [], []
    for first in choices.values():
        if np.sum(lengths[first] ** 2) <= budget:
            try:
                found.append(_rows_first(hessian, jacobian, first, most_entries))
            except TooLarge as error:
                refused.append(error.entries)
    if not found:
        raise TooLarge(min(refused))
    cheapest = min(elimination.cost for elimination in found)
    price = _PRICE_OF_ACCURACY if semidefinite else _PRICE_OF_SAFETY
    chosen = next(each for each in found if each.cost <= price * cheapest)
    return Analysis(hessian, jacobian, in_panels(chosen))


def _rows_first(
    hessian: Pattern, jacobian: Pattern, first: np.ndarray, most_entries: int
) -> Elimination:
    """Take the rows marked `first`, and then all else in an order with little fill."""
    from scipy.sparse import block_array

    n, curvature, rows = hessian.shape[0], hessian.to_scipy(), jacobian.to_scipy()
    early, late = rows[first], rows[~first]
    blocks = [[curvature + curvature.T + early.T @ early, late.T], [late, None]]
    graph = block_array(blocks, format="csr")
    count = early.shape[0]
    try:
        rest = eliminate_sparsely(graph, most_entries - count - early.nnz)
    except TooLarge as error:
        raise TooLarge(error.entries + count + early.nnz) from None
    place = np.argsort(rest.order)[:n]
    head = Pattern((count, graph.shape[0]), early.tocoo().row, place[early.indices])
    names = np.concatenate([np.arange(n), n + np.flatnonzero(~first)])
    parts = (
        (n + np.flatnonzero(first), names[rest.order]),
        (head.pointers[:-1], head.size + rest.pointers),
        (head.pointers[:-1], head.size + rest.offsets),
        (count + head.columns, count + rest.rows),
    )
    return Elimination(*(np.concatenate(pair).astype(np.int32) for pair in parts))
