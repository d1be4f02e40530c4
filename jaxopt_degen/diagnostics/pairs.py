"""Which sides of the pairs a report holds at 0, and which pair makes a problem infeasible."""

from dataclasses import replace

import numpy as np

from jaxopt_degen.diagnostics.conflict import find_conflict
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import Refined

# Each pair that is tried for a conflict takes two minimizations.
_MOST_TRIED = 8


def on_its_branch(probe: Probe, at: Local) -> tuple[Probe, Local]:
    """Hold the smaller side of each pair, and any side that its multiplier pulls towards 0."""
    if not probe.sides.size:
        return probe, at
    slack = at.slack[probe.sides]
    first = slack[:, 0] <= slack[:, 1]
    pulled = (-at.dual[probe.sides] > slack) & (slack <= probe.precision.clear)
    probe = probe.holding(probe.sides[np.stack([first, ~first], axis=1) | pulled])
    return probe, probe.at(at.x, at.y)


def tightened(probe: Probe, refined: Refined) -> tuple[Probe, Refined]:
    """Hold every side that is 0."""
    if not probe.sides.size:
        return probe, refined
    probe = probe.holding(np.intersect1d(probe.sides, refined.active))
    return probe, replace(refined, at=probe.at(refined.at.x, refined.at.y))


def biactive_pairs(probe: Probe, active: np.ndarray) -> np.ndarray:
    """The rows of `u` and `v`, in one line for each pair that is 0 on both sides."""
    return probe.sides[np.isin(probe.sides, active).all(axis=1)]


def find_pair_conflict(probe: Probe, at: Local) -> tuple[np.ndarray, np.ndarray] | None:
    """A pair of which neither side can be 0, and all rows that show it."""
    # The solve ends with one side of that pair held, and so with a negative multiplier on it.
    order = np.lexsort((-at.slack[probe.sides].min(axis=1), at.dual[probe.sides].min(axis=1)))
    for pair in probe.sides[order[:_MOST_TRIED]]:
        conflicts = []
        for side in pair:
            held = probe.holding(np.array([side]))
            if (conflict := find_conflict(held, held.at(at.x, at.y))) is None:
                break
            conflicts.append(conflict)
        else:
            return pair, np.union1d(*conflicts)
    return None
