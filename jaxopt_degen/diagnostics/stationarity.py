"""The kind of stationarity at a solution with pairs (Scheel and Scholtes, 2000).

The rows here are those of the tightened problem, in which every side that is 0 is an equality. A
kind asks for signs of the two multipliers of each biactive pair, and holds if any multiplier has
them. Each group of dependent rows has its own multipliers, so groups that no pair joins are apart.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxopt_degen.diagnostics.dependence import Dependence, Rows
from jaxopt_degen.diagnostics.linear import Unsolved, maximize
from jaxopt_degen.diagnostics.multipliers import least_multipliers

# The choices are exponentially many. This many linear programs take some seconds.
_MOST_PROGRAMS = 1500

# A margin of this many times the least positive multiplier is all that a program looks for.
_CLEAR = 2.0

# The signs that one multiplier may have, and the choices that each kind leaves a pair.
_PLUS, _MINUS, _ZERO, _FREE = (1,), (-1,), (1, -1), ()
_Choice = tuple[tuple[int, ...], tuple[int, ...]]
_KINDS: dict[str, tuple[_Choice, ...]] = {
    "strong": ((_PLUS, _PLUS),),
    "M": ((_PLUS, _PLUS), (_ZERO, _FREE), (_FREE, _ZERO)),
    "C": ((_PLUS, _PLUS), (_MINUS, _MINUS)),
    "weak": ((_FREE, _FREE),),
}
_BRANCHES: tuple[_Choice, ...] = ((_PLUS, _FREE), (_FREE, _PLUS))


@dataclasses.dataclass(frozen=True)
class Stationarity:
    """
    Attributes:
        kind: The strongest that was shown.
        y: Multipliers of that kind, in the units of `Rows`.
        released: Sides that are free on a branch along which the objective falls.
        firm: Whether on every branch it rises as soon as a biactive side leaves 0.
        complete: Whether every search came to its end.
    """

    kind: str
    y: np.ndarray
    released: np.ndarray
    firm: bool
    complete: bool


def examine_stationarity(
    rows: Rows, dependence: Dependence, biactive: np.ndarray, least_dual: float
) -> Stationarity:
    """`biactive` has the places among the rows of `u` and `v`, in one line for each such pair."""
    y, least = rows.multipliers, least_multipliers(rows, least_dual)
    null, budget = sp.csr_array(dependence.null), itertools.count()
    order, released, firm, complete = list(_KINDS), [], True, dependence.complete
    weakest = 0
    for members, pairs in _joined(null, biactive):
        block = null[members]
        block = block[:, np.unique(block.indices)]
        signed = np.flatnonzero(~rows.is_equality[members])
        own = np.searchsorted(members, pairs)
        group = _Group(y[members], least[members], block, signed, own, budget)
        for kind in order:
            try:
                found = group.search(_KINDS[kind])
            except Unsolved:
                found, complete = None, False
            if found is not None:
                y[members] = found
                break
        weakest = max(weakest, order.index(kind))
        try:
            if kind == "strong":
                firm = firm and group.margin([(_PLUS, _PLUS)] * len(pairs))[0] > 1
            else:
                margin, free = group.worst_branch()
                firm &= margin > 1
                released += list(members[free]) if margin < -1 else []
        except Unsolved:
            firm = complete = False
    # Without all dependences, a multiplier that would show a branch to be stationary may be missed.
    sides = np.array(released if dependence.complete else [], int)
    return Stationarity(order[weakest], y, sides, firm, complete or weakest == 0)


def _joined(null: sp.csr_array, biactive: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and the pairs of each set that dependences and pairs join, the smallest first."""
    count = null.shape[0]
    links = sp.coo_array((np.ones(len(biactive)), tuple(biactive.T)), (count, count))
    graph = sp.block_array([[links, null], [null.T, None]], format="csr")
    labels = connected_components(graph, directed=False)[1][:count]
    of_pairs = labels[biactive[:, 0]]
    sets, sizes = np.unique(of_pairs, return_counts=True)
    for label in sets[np.argsort(sizes, kind="stable")]:
        yield np.flatnonzero(labels == label), biactive[of_pairs == label]


@dataclasses.dataclass(frozen=True)
class _Group:
    """The multipliers `y + null t` that are not negative on the `signed` rows."""

    y: np.ndarray
    least: np.ndarray
    null: sp.csr_array
    signed: np.ndarray
    pairs: np.ndarray
    programs: Iterator[int]

    def margin(self, choices: list[_Choice]) -> tuple[float, np.ndarray]:
        """By how many times `least` the first pairs can have these signs, and with which `y`."""
        asked = [
            (row, sign)
            for pair, choice in zip(self.pairs, choices, strict=False)
            for row, signs in zip(pair, choice, strict=True)
            for sign in signs
        ]
        if not asked:
            return _CLEAR, self.y
        index, signs = np.array(asked).T
        y, width = self.y, self.null.shape[1]
        if width:
            if next(self.programs) >= _MOST_PROGRAMS:
                raise Unsolved
            # In these units the margin's column and the multipliers are both of size 1.
            unit, top = max(np.abs(y).max(), self.least.max()), self.least[index].max()
            signs_asked = sp.diags_array(-1.0 * signs) @ self.null[index]
            share = sp.csr_array(self.least[index, None] / top)
            best = maximize(
                np.eye(1, width + 1, width)[0],
                sp.block_array([[signs_asked, share], [-self.null[self.signed], None]]),
                np.concatenate([signs * y[index], y[self.signed]]) / unit,
                [(None, None)] * width + [(None, max(1.0, _CLEAR * top / unit))],
            )
            assert best is not None
            y = y + unit * (self.null @ best[:width])
        return float((signs * y[index] / self.least[index]).min()), y

    def search(self, choices: tuple[_Choice, ...]) -> np.ndarray | None:
        """Multipliers that suit one of the choices in every pair, by a search in depth."""
        count = len(self.pairs)
        stack = [list(choices) * count] if len(choices) == 1 else [[c] for c in choices]
        while stack:
            chosen = stack.pop()
            margin, y = self.margin(chosen)
            if margin >= -1:
                if len(chosen) == count:
                    return y
                stack += [[*chosen, choice] for choice in choices]
        return None

    def worst_branch(self) -> tuple[float, np.ndarray]:
        """The least margin of a branch, and its free sides. It ends at one with descent."""
        worst, free = np.inf, self.pairs[:, 0]
        for sides in itertools.product((0, 1), repeat=len(self.pairs)):
            margin, y = self.margin([_BRANCHES[side] for side in sides])
            if margin < worst:
                worst, free = margin, self.pairs[np.arange(len(sides)), sides]
            if worst < -1:
                return worst, free[y[free] < -self.least[free]]
        return worst, free
