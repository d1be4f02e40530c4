"""Judge answers and certificates of QPs and LPs from their data, given as dicts of arrays."""

import numpy as np

# A certificate's defect may be this share of its margin.
CERTIFICATE_TOLERANCE = 1e-6


def absolute_errors(data, x, multipliers):
    """The primal residual, the dual residual and the duality gap, in the maximum norm."""
    x, curvature = np.asarray(x), data["P"] @ np.asarray(x)
    force, support = _combination(data, multipliers)
    gap = x @ curvature + data["q"] @ x + support
    return violation(data, x), _largest(np.abs(curvature + data["q"] + force)), abs(gap)


def violation(data, x):
    lb, ub = _box(data)
    rows = [np.abs(data["A"] @ x - data["b"]), data["G"] @ x - data["h"], lb - x, x - ub]
    return _largest(np.concatenate(rows))


def proves_infeasible(data, multipliers):
    """Whether the multipliers add the constraints up to `0 <= a negative number`."""
    force, support = _combination(data, multipliers)
    return bool(_largest(np.abs(force)) < -CERTIFICATE_TOLERANCE * support)


def proves_unbounded(data, x, direction):
    """Whether `x` is feasible, and stays so along a direction in which the LP's cost falls."""
    x, direction = np.asarray(x), np.asarray(direction)
    cone = {**data, "b": 0.0, "h": 0.0}
    cone["lb"], cone["ub"] = (np.where(np.isfinite(bound), 0.0, bound) for bound in _box(data))
    falls = violation(cone, direction) < -CERTIFICATE_TOLERANCE * (data["c"] @ direction)
    return bool(falls and violation(data, x) <= CERTIFICATE_TOLERANCE)


def _combination(data, multipliers):
    """The weighted sums of the constraints' normals and of their limits. Infinite if not valid."""
    eq, ineq, lower, upper = (
        np.asarray(getattr(multipliers, name)) for name in ("eq", "ineq", "lower", "upper")
    )
    lb, ub = _box(data)
    force = data["A"].T @ eq + data["G"].T @ ineq - lower + upper
    support = data["b"] @ eq + data["h"] @ ineq
    support += np.where(upper == 0, 0.0, ub) @ upper - np.where(lower == 0, 0.0, lb) @ lower
    return force, support if np.all(np.concatenate([ineq, lower, upper]) >= 0) else np.inf


def _box(data):
    return data.get("lb", -np.inf), data.get("ub", np.inf)


def _largest(values):
    return np.inf if np.isnan(values).any() else float(np.max(values, initial=0.0))
