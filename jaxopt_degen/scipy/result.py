"""A point of a solve as an `OptimizeResult`, in the conventions of SciPy's methods."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from jaxopt_degen.scipy.stepping import Reached
from jaxopt_degen.scipy.translation import Translation
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.status import Status

# SciPy's code for a solve that a callback has stopped.
_STOPPED = 99

# A matrix in the result is formed a column at a time, which is brief for up to this many.
_MOST_COLUMNS = 500

# The package's own words would name its arguments and its signs, which are not SciPy's.
_MESSAGES = {
    Status.SOLVED: "Optimization terminated successfully.",
    Status.MAX_ITER: Status.MAX_ITER.message.replace("max_iter", "maxiter"),
    Status.INFEASIBLE: (
        "The constraints are infeasible: they are violated at a point where the violation cannot "
        "be reduced. Check their signs ('ineq' is >= 0) and the bounds. If they are not convex, "
        "try another start."
    ),
}


def describe(problem: Translation, reached: Reached) -> OptimizeResult:
    """What is known at every step."""
    x, given, count = reached.x.copy(), reached.multipliers, int(reached.iterations)
    equal, lower, upper = problem.sides
    v = np.zeros(problem.lb.size)
    v[equal] = given.eq
    v[lower] -= given.ineq[: lower.size]
    v[upper] += given.ineq[lower.size :]
    objective = problem.probe(x, weights=problem.spread(1.0, problem.blocks[0]))
    values, gradient = objective.values, objective.gradient
    stationarity = gradient + problem.probe(x, weights=v).gradient + given.upper - given.lower
    with np.errstate(invalid="ignore"):  # An infinite value may meet an infinite limit.
        excess = np.fmax(problem.lb - values, values - problem.ub)[1:]
    violation = float(np.max(excess, initial=0.0))
    blocks, boxed = problem.blocks[1:], problem.box is not None
    return OptimizeResult(
        x=x,
        fun=values[0],
        jac=gradient,
        grad=gradient,
        nit=count,
        nfev=count + 1,
        njev=count + 1,
        nhev=count,
        residual=float(reached.error),
        multipliers=_in_slsqps_order(problem, given),
        v=[v[block] for block in blocks] + [given.upper - given.lower] * boxed,
        constr=[values[block] for block in blocks] + [x] * boxed,
        lagrangian_grad=stationarity,
        optimality=float(np.max(np.abs(stationarity))),
        constr_violation=violation,
        maxcv=violation,
    )


def _in_slsqps_order(problem: Translation, given: Multipliers) -> np.ndarray:
    """The equalities, then the inequalities. Those of a constraint that has both come last."""
    equal, lower, upper = problem.sides
    ends = [block.stop for block in problem.blocks]
    owner = np.searchsorted(ends, np.concatenate([lower, upper]), side="right")
    mixed = np.isin(owner, np.searchsorted(ends, equal, side="right"))
    return np.concatenate([-given.eq, given.ineq[np.lexsort((owner, mixed))]])


def conclude(
    problem: Translation, reached: Reached, stopped: bool, is_trust_constr: bool
) -> OptimizeResult:
    """The result of the whole solve."""
    if stopped:
        code, message = _STOPPED, "`callback` raised `StopIteration`."
    else:
        code = int(reached.status)
        message = _MESSAGES.get(Status(code), Status(code).message)
    result = describe(problem, reached)
    result.update(success=code == Status.SOLVED, status=code, message=message)
    x = reached.x
    if is_trust_constr:
        result.jac = _jacobians(problem, x)
    elif len(problem.blocks) == 1 and problem.box is None and x.size <= _MOST_COLUMNS:
        hessian = np.array([problem.probe(x, unit, 1.0).curvature for unit in np.eye(x.size)])
        finite = np.isfinite(hessian).all()
        result.hess_inv = np.linalg.pinv(hessian, hermitian=True) if finite else hessian * np.nan
    return result


def _jacobians(problem: Translation, x: np.ndarray) -> list[Any]:
    """One for each constraint, and then one for the bounds."""
    blocks, boxed = problem.blocks[1:], problem.box is not None
    if x.size <= _MOST_COLUMNS:
        whole = np.array([problem.probe(x, unit).slopes for unit in np.eye(x.size)]).T
        return [whole[block] for block in blocks] + [np.eye(x.size)] * boxed
    identity = LinearOperator((x.size, x.size), np.copy, np.copy, dtype=float)
    return [_operator(problem, x, block) for block in blocks] + [identity] * boxed


def _operator(problem: Translation, x: np.ndarray, block: slice) -> LinearOperator:
    def times(direction: np.ndarray) -> np.ndarray:
        return problem.probe(x, direction.ravel()).slopes[block]

    def transpose_times(weights: np.ndarray) -> np.ndarray:
        return problem.probe(x, weights=problem.spread(weights.ravel(), block)).gradient

    return LinearOperator((block.stop - block.start, x.size), times, transpose_times, dtype=float)


def summary(result: OptimizeResult) -> str:
    """What `disp` prints."""
    return (
        f"{result.message}\n"
        f"    Current function value: {result.fun}\n"
        f"    Iterations: {result.nit}\n"
        f"    Optimality: {result.optimality:.2e}\n"
        f"    Constraint violation: {result.constr_violation:.2e}"
    )
