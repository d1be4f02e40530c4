"""Judge the status, value and certificate of a dense LP by HiGHS."""

import numpy as np
from scipy.optimize import linprog

import jaxopt_degen as jd
from benchmarks.judge_convex import proves_infeasible, proves_unbounded

# The relative difference up to which two optimal values agree.
VALUE_TOLERANCE = 1e-6


def highs(data):
    """The name of the LP's status, and its optimal value or None."""
    constraints = (*(data[key] for key in "GhAb"), np.column_stack([data["lb"], data["ub"]]))
    result = linprog(data["c"], *constraints)
    if result.status == 0:
        return "SOLVED", result.fun
    # Presolve does not tell the two failures apart, and a problem without a cost does.
    feasibility = linprog(np.zeros_like(data["c"]), *constraints)
    return {0: "UNBOUNDED", 2: "INFEASIBLE"}[feasibility.status], None


def compare(data, solution):
    """HiGHS's status, whether ours is the same, and whether our value or certificate checks."""
    status, value = highs(data)
    if status == "SOLVED":
        checks = abs(solution.value - value) <= VALUE_TOLERANCE * max(1.0, abs(value))
    elif status == "INFEASIBLE":
        checks = proves_infeasible(data, solution.certificate.multipliers)
    else:
        checks = proves_unbounded(data, solution.x, solution.certificate.direction)
    return status, bool(solution.status == jd.Status[status]), bool(checks)
