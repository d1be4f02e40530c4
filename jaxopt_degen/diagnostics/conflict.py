"""A small set of rows that cannot hold together.

Weights that add the linearized rows up to a contradiction form a polyhedron, and the rows of a
vertex are a conflict from which none can be dropped (Gleeson and Ryan). Curved rows may conflict in
smaller sets than their linearizations do, so each of those is then dropped in turn.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from jaxopt_degen.diagnostics.linear import Unsolved, maximize
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.matrices import inverse, scaled
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.model import INFINITY

# Curved rows balance only as well as the violation was minimized. They are in conflict if their
# linearization has no solution within one of these many times its violation, the more the better.
_HORIZONS = (1e4, 1e2)

# A weight this small beside the largest may be there only to cancel that error.
_SLIGHT = 1e-3

# Dropping a curved row takes a minimization, of at most this many evaluations.
_MOST_DROPPED = 30
_MOST_EVALUATIONS = 200


def find_conflict(probe: Probe, at: Local) -> np.ndarray | None:
    """The numbers of the rows, or None if no conflict can be shown."""
    present = np.flatnonzero(at.present)
    curved = (at.curvatures > 0) & (not probe.is_affine)
    straight = present[~curved[present]]
    if probe.is_affine:
        return _contradiction(at, straight, np.inf)
    conflict = _local_conflict(at, present)
    if conflict is None:
        at = _least_violation(probe, at, present)
        conflict = _local_conflict(at, present)
    if conflict is None or not curved[conflict].any() or conflict.size > _MOST_DROPPED:
        return conflict
    bounds = present[present >= probe.constraints]
    for row in conflict[conflict < probe.constraints]:
        others = conflict[(conflict != row) & (conflict < probe.constraints)]
        if row in conflict and others.size:
            end = _least_violation(probe, at, others)
            smaller = _local_conflict(end, np.concatenate([others, bounds]))
            if smaller is not None and smaller.size <= conflict.size:
                conflict, at = smaller, end
    return conflict


def find_complementarity_conflict(probe: Probe, at: Local) -> tuple[np.ndarray, np.ndarray] | None:
    """The bounds of an LCP, and the entries of `Mx + q`, whose signs cannot hold together."""
    has_lower, has_upper = np.isfinite(probe.box)
    signs = np.where(has_lower, -1.0, 1.0)
    values = np.concatenate([at.rows, signs * at.gradient])
    matrix = sp.vstack([at.jacobian, scaled(at.hessian, signs)], format="csr")
    equal = np.concatenate([at.is_equality, ~has_lower & ~has_upper])
    index = np.flatnonzero(np.concatenate([at.rows > -INFINITY, ~(has_lower & has_upper)]))
    factors = inverse(abs(matrix).sum(axis=1))[index]
    weights = _weights(
        scaled(matrix[index], factors), factors * values[index], equal[index], np.inf
    )
    if weights is None:
        return None
    chosen = index[weights > 0]
    return chosen[chosen < at.rows.size], chosen[chosen >= at.rows.size] - at.rows.size


def _local_conflict(at: Local, index: np.ndarray) -> np.ndarray | None:
    """A conflict among those of the rows that are violated or touch."""
    if not at.is_finite:
        return None
    violations = at.violations[index]
    if violations.max(initial=0.0) <= at.precision.eps**0.5:
        return None
    # Far from its boundary, the linearization of a curved row says nothing about it.
    index = index[(violations >= -at.precision.clear) | (at.curvatures[index] == 0)]
    for horizon in _HORIZONS:
        conflict = _contradiction(at, index, horizon / min(violations.max(), 1.0))
        if conflict is not None:
            return conflict
    return None


def _contradiction(at: Local, index: np.ndarray, horizon: float) -> np.ndarray | None:
    factors = inverse(at.reach)

    def weigh(index: np.ndarray) -> np.ndarray | None:
        matrix = scaled(at.jacobian[index], factors[index], at.size)
        return _weights(matrix, (factors * at.rows)[index], at.is_equality[index], horizon)

    weights = weigh(index)
    if weights is None:
        return None
    main = index[weights > _SLIGHT * weights.max()]
    if main.size < np.count_nonzero(weights) and (fewer := weigh(main)) is not None:
        return main[fewer > 0]
    return index[weights > 0]


def _weights(
    matrix: Any, values: np.ndarray, equal: np.ndarray, horizon: float
) -> np.ndarray | None:
    """The sizes of weights which show that no step within `horizon` meets the linearized rows."""
    signed = sp.vstack([matrix, -matrix[equal]]).T
    gain = np.concatenate([values, -values[equal]])
    unit = gain.max(initial=0.0)
    if unit <= 0:
        return None
    count, width = gain.size, matrix.shape[1]
    if np.isfinite(horizon):
        signed = sp.hstack([signed, sp.eye_array(width), -sp.eye_array(width)])
        gain = np.concatenate([gain, np.full(2 * width, -horizon * min(unit, 1.0))])
    total = sp.csr_array((np.arange(gain.size) < count)[None].astype(float))
    try:
        best = maximize(gain / unit, total, np.ones(1), (0, None), signed)
    except Unsolved:
        return None
    if (
        best is None
        or best[:count].sum() < 0.5
        or gain @ best <= np.finfo(float).eps ** 0.75 * unit
    ):
        return None
    weights = best[: values.size].copy()
    weights[equal] += best[values.size : count]
    return np.where(weights > np.finfo(float).eps ** 0.75, weights, 0.0)


def _least_violation(probe: Probe, start: Local, index: np.ndarray) -> Local:
    """A local minimum of the squared violations of these rows, within the bounds."""
    factors = np.zeros(start.rows.size)
    factors[index] = inverse(start.reach[index])
    none = np.zeros_like(start.y)

    def squares(x: np.ndarray) -> tuple[float, np.ndarray]:
        at = probe.at(x, none)
        if not at.is_finite:
            return np.inf, np.zeros_like(x)
        violations = factors * np.where(at.is_equality, at.rows, np.maximum(at.rows, 0.0))
        return float(violations @ violations) / 2, at.jacobian.T @ (factors * violations)

    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 0.0, "gtol": 0.0}
    bounds = Bounds(*(bound.astype(float) for bound in probe.box))
    result = minimize(squares, start.x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return probe.at(result.x, none)
