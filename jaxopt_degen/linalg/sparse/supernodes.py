"""Group the columns of a factor into dense panels, and list where their products go."""

import dataclasses
import functools

import numpy as np

from jaxopt_degen.linalg.sparse.elimination import COST_OF_ENTRY, Elimination

# Subtracting a product from another panel costs as much as this many multiplications within one.
_COST_OF_SCATTER = 3.0

# A tile of a panel this wide stays in the first cache. The kernel refuses a wider one.
_WIDEST_PANEL = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Supernodal(Elimination):
    """An elimination whose columns come in panels.

    Attributes:
        panels: Panel `s` has the columns from `panels[s]` up to `panels[s + 1]`. Each but the first
            has the rows of the one before it, less the first.
    """

    panels: np.ndarray

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return self.order, self.pointers, self.offsets, self.rows, self.panels

    @functools.cached_property
    def targets(self) -> tuple[np.ndarray, np.ndarray]:
        """`starts` and `distances`, which place the products of the rows below each panel.

        That of `rows[q]` and `rows[q + 1 + t]` goes `distances[starts[q] + t]` entries before the
        end of column `rows[q]`. Columns of one supernode end alike, so they share their distances.
        """
        counts, last = self.counts, self.panels[1:] - 1
        longest = int(counts.max(initial=0))
        continues = (self.parents[:-1] == np.arange(1, self.size)) & (np.diff(counts) == -1)
        supernode = np.cumsum(np.append(0, ~continues))
        places = _ranges(self.offsets[last], counts[last])
        after = np.repeat(self.offsets[last] + counts[last], counts[last]) - places - 1
        columns = self.rows[places]
        leads = np.diff(supernode[columns], prepend=-1) != 0
        leads[1:] |= after[:-1] == 0
        # Where there is no gap, the distances are the end of one list that counts down.
        gaps = counts[columns] > after
        lengths = np.where(gaps, after, 0)[leads]
        leader = np.cumsum(leads) - 1
        listed = (longest + np.cumsum(lengths) - lengths - places[leads])[leader] + places
        starts = np.zeros_like(self.rows)
        starts[places] = np.where(gaps, listed, longest - after)
        targets = np.repeat(columns[leads], lengths)
        found = self.find(self.rows[_ranges(places[leads] + 1, lengths)], targets)
        # The padding lets the kernel check every start against one bound.
        parts = np.arange(longest, 0, -1), counts[targets] - found, np.ones(longest, int)
        return starts, np.concatenate(parts).astype(np.int32)


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Consecutive numbers from each start, all in one array."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _amalgamate(elimination: Elimination) -> tuple[np.ndarray, np.ndarray]:
    """The last column of each column's supernode, and that supernode's height in their tree.

    A supernode joins its parent if the zeros that this stores cost less than its scatter would.
    """
    size, parents, counts = elimination.size, elimination.parents, elimination.counts
    children = np.lexsort((-counts, parents))[np.count_nonzero(counts == 0) :]
    widths, heights, tops, rows = [1] * size, [0] * size, list(range(size)), counts.tolist()
    for child, parent in zip(children.tolist(), parents[children].tolist(), strict=True):
        own, joined, height = rows[child], widths[parent] + rows[parent], heights[child]
        waste = widths[child] * (joined - own) * (joined + own + 2 * COST_OF_ENTRY)
        if waste <= _COST_OF_SCATTER * own * own:
            widths[parent] += widths[child]
            tops[child] = parent
        else:
            height += 1
        if height > heights[parent]:
            heights[parent] = height
    top = np.array(tops, int)
    while not np.array_equal(further := top[top], top):
        top = further
    return top, np.array(heights, int)[top]


def in_panels(elimination: Elimination) -> Supernodal:
    """The same factor with a few zeros stored, and its pivots in an order that keeps their values.

    Supernodes of one height are independent. Sorted by shape, they make branches predictable.
    """
    size = elimination.size
    top, height = _amalgamate(elimination)
    below = elimination.counts[top]
    moved = np.lexsort((top, below, np.bincount(top)[top], height))
    place, top, below, columns = np.argsort(moved), top[moved], below[moved], np.arange(size)
    later = place[top] - columns
    begins = np.diff(top, prepend=-1) != 0
    within = (columns - np.maximum.accumulate(np.where(begins, columns, 0))) % _WIDEST_PANEL
    first, counts = np.flatnonzero(within == 0), later + below
    starts = np.cumsum(counts[first]) - counts[first]
    later, below = later[first], below[first]
    rows = np.empty(counts[first].sum(), int)
    rows[_ranges(starts, later)] = _ranges(first + 1, later)
    inherited = elimination.rows[_ranges(elimination.offsets[top[first]], below)]
    rows[_ranges(starts + later, below)] = place[inherited]
    offsets = starts[np.cumsum(within == 0) - 1] + within
    pointers, panels = np.append(0, np.cumsum(counts)), np.append(first, size)
    parts = elimination.order[moved], pointers, offsets, rows, panels
    return Supernodal(*(part.astype(np.int32) for part in parts))
