"""Monotone LCPs and VIs built around a known solution."""

import numpy as np

FAMILIES = ("definite", "rank-deficient", "skew", "mixed", "boxed", "weak")


def planted_lcp(family, n, seed):
    """The arguments of `jd.LCP` as a dict, and a solution. Only "definite" has no other."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n if family == "definite" else max(1, n // 3))) / np.sqrt(n)
    twist = rng.normal(size=(n, n)) / np.sqrt(n)
    symmetric, skew = root @ root.T, twist - twist.T
    M = {
        "definite": symmetric + skew + 0.1 * np.eye(n),
        "rank-deficient": symmetric,
        "skew": skew,
    }.get(family, symmetric + symmetric @ skew @ symmetric)

    side = rng.integers(-1, 2 if family == "boxed" else 1, n)  # -1 at lb, 0 between, 1 at ub
    lb, ub = np.zeros(n), np.full(n, 2.0 if family == "boxed" else np.inf)
    if family == "mixed":
        lb[(side == 0) & (rng.random(n) < 0.6)] = -np.inf
    x = np.where(side == 0, rng.uniform(0.2, 1.8, n), side + 1.0)
    operator = -side * rng.uniform(0.2, 2, n)
    if family == "weak":
        operator *= rng.random(n) < 0.5
    return {"M": M, "q": operator - M @ x, "lb": lb, "ub": ub}, x


def planted_operator(x, data, solution):
    """The LCP's operator plus a monotone term that vanishes at `solution`, in every other entry."""
    bends = np.arange(len(solution)) % 2
    return data["M"] @ x + data["q"] + bends * (x**3 - solution**3)


def natural_residual(x, operator, lb, ub):
    """How far a projected step along the operator moves `x`: 0 exactly at a solution."""
    x = np.asarray(x)
    return np.max(np.abs(x - np.clip(x - np.asarray(operator), lb, ub)), axis=-1)
