"""The linear programs that the report solves, on the host and with the simplex method."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

# The tightest that HiGHS accepts.
_TOLERANCE = 1e-10

# Limits on one program, which only a very large or a cycling one reaches.
_MOST_PIVOTS = 50_000
_MOST_ENTRIES = 500_000

_OPTIMAL, _UNBOUNDED = 0, 3


class Unsolved(Exception):
    """A linear program was too large, or was not solved. The check that needs it is skipped."""


def maximize(
    gain: np.ndarray, matrix: Any, limits: np.ndarray, bounds: Any, equal: Any = None
) -> np.ndarray | None:
    """The `v` within `bounds` with `matrix v <= limits`, `equal v = 0` and the most `gain' v`.

    The program must be feasible. The result is a vertex, or None if the gain is unbounded.
    """
    if sum(m.nnz for m in (matrix, equal) if sp.issparse(m)) > _MOST_ENTRIES:
        raise Unsolved
    options = {
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
        "maxiter": _MOST_PIVOTS,
    }
    zeros = None if equal is None else np.zeros(equal.shape[0])
    # Presolve saves time, but cannot always tell an unbounded program from an infeasible one.
    for presolve in (True, False):
        result = linprog(
            -gain, matrix, limits, equal, zeros, bounds, "highs-ds",
            options=options | {"presolve": presolve},
        )  # fmt: skip
        if result.status in (_OPTIMAL, _UNBOUNDED):
            return result.x if result.status == _OPTIMAL else None
    raise Unsolved


def can_be_positive(matrix: Any, noise: float) -> np.ndarray:
    """Which entries of `matrix t` are positive for some `t` that makes none negative.

    The entries of `matrix` are of size 1, and may be wrong by `noise`.
    """
    count, width = matrix.shape
    if not count or not width:
        return np.zeros(count, bool)
    # On a cone, one point makes all of them at least 1. Its size is limited, or noise would too.
    reach = noise**-0.5
    best = maximize(
        np.concatenate([np.zeros(width), np.ones(count)]),
        sp.hstack([-sp.csr_array(matrix), sp.eye_array(count)]),
        np.full(count, noise),
        [(-reach, reach)] * width + [(0, 1)] * count,
    )
    assert best is not None
    return best[width:] > 2 * np.sqrt(noise)
