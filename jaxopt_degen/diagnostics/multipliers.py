"""The set of all multipliers: the solver's, plus any dependence that leaves them nonnegative.

It is a product of one polyhedron for each group of dependent rows, so each is examined alone.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxopt_degen.diagnostics.dependence import Dependence, Rows, groups
from jaxopt_degen.diagnostics.linear import Unsolved, can_be_positive, maximize

# Ranges take two linear programs for each row. A program costs its entries plus a fixed share, and
# all of them together may cost this much, which is some seconds.
_PROGRAM_COST = 1500
_RANGE_BUDGET = 3 * 10**6


@dataclasses.dataclass(frozen=True)
class MultiplierSet:
    """Arrays over the active rows, in the units of `Rows`.

    Attributes:
        low, high: The range of each multiplier, or NaN where that was too much work.
        unbounded: The inequalities whose multipliers have no limit. They act as equalities.
        weak: The inequalities that no multiplier is positive on.
        undecided: The inequalities of which one of these two is not known.
    """

    low: np.ndarray
    high: np.ndarray
    unbounded: np.ndarray
    weak: np.ndarray
    undecided: np.ndarray


def least_multipliers(rows: Rows, least_dual: float) -> np.ndarray:
    """What the multiplier of each row must exceed to count as positive."""
    dual_scale = rows.at.dual_scale[rows.index] * rows.factors
    return least_dual / np.where(rows.flat, 1 / rows.at.force_size.max(), dual_scale)


def examine_multipliers(rows: Rows, dependence: Dependence, least_dual: float) -> MultiplierSet:
    y, signed = rows.multipliers, ~rows.is_equality
    least = least_multipliers(rows, least_dual)
    low, high = y.copy(), y.copy()
    unbounded, undecided = np.zeros(y.size, bool), np.zeros(y.size, bool)
    weak, budget = signed & (y <= least), _RANGE_BUDGET
    if not dependence.complete:
        return MultiplierSet(low * np.nan, high * np.nan, unbounded, weak, undecided=signed)
    null = sp.csr_array(dependence.null)
    for members, columns in sorted(groups(null), key=lambda group: group[0].size):
        block, own, has_sign = null[members][:, columns], y[members], signed[members]
        if columns.size == 1:
            low[members], high[members] = _segment(own, block.toarray()[:, 0], has_sign)
            unbounded[members] = has_sign & np.isinf(high[members])
            weak[members] &= high[members] <= least[members]
            continue
        low[members] = high[members] = np.nan
        try:
            unbounded[members[has_sign]] = can_be_positive(block[has_sign], dependence.noise)
            weak[members] = _never_positive(
                own, block, has_sign, weak[members] & ~unbounded[members], least[members]
            )
        except Unsolved:
            undecided[members] = has_sign
            continue
        cost = 2 * members.size * (_PROGRAM_COST + block.nnz) * has_sign.any()
        if cost <= budget:
            budget -= cost
            with contextlib.suppress(Unsolved):
                low[members], high[members] = _ranges(own, block, has_sign, unbounded[members])
    low, high = (np.where(signed & (end <= least), 0.0, end) for end in (low, high))
    return MultiplierSet(low, high, unbounded, weak, undecided)


def _segment(y: np.ndarray, line: np.ndarray, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranges along one dependence."""
    stops = -y / line
    first = stops[signed & (line > 0)].max(initial=-np.inf)
    last = stops[signed & (line < 0)].min(initial=np.inf)
    ends = y + first * line, y + last * line
    return np.minimum(*ends), np.maximum(*ends)


def _ranges(
    y: np.ndarray, block: Any, signed: np.ndarray, unbounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.where(signed, y, -np.inf), np.where(signed & ~unbounded, y, np.inf)
    if not signed.any():
        return low, high
    unit, dense = np.abs(y).max() or 1.0, block.toarray()
    seen = y.copy()
    for i, row in enumerate(dense):
        for sign, ends in ((1, high), (-1, low)):
            # Every vertex has many multipliers at 0, and each of those saves a program.
            if (sign > 0 and unbounded[i]) or (sign < 0 and signed[i] and seen[i] <= 0):
                ends[i] = np.inf if sign > 0 else 0.0
                continue
            step = maximize(sign * row, -dense[signed], y[signed] / unit, (None, None))
            ends[i] = sign * np.inf if step is None else y[i] + unit * row @ step
            seen = seen if step is None else np.minimum(seen, y + unit * dense @ step)
    return low, high


def _never_positive(
    y: np.ndarray, block: Any, signed: np.ndarray, doubtful: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Those of the `doubtful` rows whose multipliers stay below `least` over the whole set."""
    unit, width = np.abs(y).max() or 1.0, block.shape[1]
    while count := int(doubtful.sum()):
        # Capping each gain spreads the multipliers over as many rows as can have one.
        cap = max(1 / y.size, 2 * least[doubtful].max() / unit)
        gains = sp.eye_array(y.size, format="csr")[:, np.flatnonzero(doubtful)]
        best = maximize(
            np.concatenate([np.zeros(width), np.ones(count)]),
            sp.hstack([-block, gains], format="csr")[signed],
            y[signed] / unit,
            [(None, None)] * width + [(0, cap)] * count,
        )
        assert best is not None
        positive = doubtful & (y + unit * (block @ best[:width]) > least)
        if not positive.any():
            break
        doubtful = doubtful & ~positive
    return doubtful
