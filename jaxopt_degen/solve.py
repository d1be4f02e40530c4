"""From the user's problem to the compiled loop, and back to the user's pytrees."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.batching.pool import pooled
from jaxopt_degen.derivatives.implicit import differentiable
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.inputs import check_real
from jaxopt_degen.problems.layout import Layout
from jaxopt_degen.problems.model import Model
from jaxopt_degen.solution import Multipliers, Solution, describe
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.interior_point import InteriorPoint
from jaxopt_degen.solvers.loop import Loop, Task
from jaxopt_degen.status import SolveError, Status
from jaxopt_degen.trees import PyTree, record, static

WarmStart = Solution | tuple[PyTree, Multipliers] | None

# A problem's default is the first of these that takes it.
_SOLVERS: tuple[Solver, ...] = (InteriorPoint(),)

# float32 has seven digits, and sums of a few terms of size 10 lose two of them.
_DEFAULT_TOL = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}


@record
class Request:
    """A checked call of `solve`: everything that the compiled code takes."""

    model: Model
    warm_start: tuple[PyTree, Multipliers] | None
    tol: Any
    max_iter: Any
    layout: Layout
    loop: Loop = static()


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: WarmStart = None,
    smoothing: float = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve a problem. Works under `jit`, `vmap`, and differentiation of any mode and order.

    Args:
        problem: What to solve.
        solver: How. By default, the solver best suited to the type of problem.
        tol: The error to reach: by default 1e-8 in float64 and 1e-5 in float32. Where roundoff
            prevents that, a solve still succeeds with an error of up to `100 * tol`.
        max_iter: The most steps to take.
        warm_start: A `Solution`, or a pair `(x, Multipliers)`, to start from in place of `x0`.
        smoothing: Reserved; it must be 0.
        history: Record every iteration in `Solution.history`.
        verbose: Print a line for every iteration.
        throw: Raise `SolveError` on failure, rather than return the best point found.

    Example:
        >>> def nearest(p):
        ...     distance = lambda x: (x - p) ** 2
        ...     return jd.solve(jd.NLP(distance, 0.0, ineq=lambda x: 2 * x - p)).x
        >>> print(jax.grad(nearest)(1.0).round(4))
        0.5
    """
    options = Options(solver, tol, max_iter, smoothing, history, verbose)
    solution = fulfil(options.request(problem, warm_start))
    if throw:
        raise_on_failure(solution.status)
    return solution


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that `solve` and `sweep` share, as the user gave them."""

    solver: Solver | None
    tol: Any
    max_iter: Any
    smoothing: float
    history: bool
    verbose: bool

    def request(self, problem: Problem, warm_start: WarmStart) -> Request:
        """Check the settings against a problem, and fill in the defaults."""
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a problem such as jd.NLP(...), not a {type(problem).__name__}."
            )
        if self.smoothing != 0:
            raise NotImplementedError("smoothing is not available. Leave it at 0.")
        solver = _choose_solver(self.solver, problem)
        model, layout = problem._flatten()
        tol = _check_tol(self.tol, model.x0.dtype)
        max_iter = solver._default_max_iter if self.max_iter is None else self.max_iter
        max_iter = _check_max_iter(max_iter, self.history)
        loop = Loop(solver, max_iter + 1 if self.history else 0, bool(self.verbose))
        return Request(model, as_pair(warm_start), tol, max_iter, layout, loop)


@jax.jit
def fulfil(request: Request) -> Solution:
    """Run the solve that `request` describes."""
    model, layout = request.model, request.layout
    start = None if request.warm_start is None else layout.point(model, *request.warm_start)
    task = Task(model, start, jnp.asarray(request.tol, model.x0.dtype), jnp.int32(request.max_iter))
    # Printing from a pool would show lanes in the order they are scheduled, and spare lanes too.
    outcome = differentiable(request.loop if request.loop.verbose else pooled(request.loop), task)
    return Solution(
        x=layout.x.unpack(outcome.point.x),
        value=outcome.value,
        multipliers=layout.multipliers(model, outcome.point.y),
        status=outcome.status,
        success=outcome.status == Status.SOLVED,
        iterations=outcome.iterations,
        residual=outcome.error,
        history=outcome.history,
    )


def raise_on_failure(status: Array) -> None:
    """Raise `SolveError` unless every status is `SOLVED`, from a callback if they are traced."""

    def check(status: Array) -> None:
        codes = np.asarray(status)
        if np.any(codes != Status.SOLVED):
            raise SolveError(describe(codes))

    if isinstance(status, jax.core.Tracer):
        jax.debug.callback(check, status)
    else:
        check(status)


def as_pair(warm_start: WarmStart) -> tuple[PyTree, Multipliers] | None:
    """A warm start of either kind as `(x, Multipliers)`."""
    if warm_start is None:
        return None
    if isinstance(warm_start, Solution):
        return warm_start.x, warm_start.multipliers
    is_pair = isinstance(warm_start, tuple | list) and len(warm_start) == 2
    if not is_pair or not isinstance(warm_start[1], Multipliers):
        raise TypeError(
            "warm_start must be a Solution or a pair (x, jd.Multipliers(...)). To start from a "
            "point without multipliers, give it as the problem's x0."
        )
    return check_real(tuple(warm_start), "warm_start")


def _choose_solver(solver: Solver | None, problem: Problem) -> Solver:
    suitable = [candidate for candidate in _SOLVERS if isinstance(problem, candidate._takes)]
    if solver is None:
        return suitable[0]
    if isinstance(solver, Solver) and isinstance(problem, solver._takes):
        return solver
    names = " or ".join(f"jd.{type(candidate).__name__}()" for candidate in suitable)
    raise TypeError(f"solver={solver!r} does not take a {type(problem).__name__}. Use {names}.")


def _check_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return _DEFAULT_TOL[dtype]
    if isinstance(tol, jax.core.Tracer):
        return tol
    if np.ndim(tol) != 0 or isinstance(tol, str) or not 0 < tol < np.inf:
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    eps = np.finfo(dtype).eps
    if tol < eps:
        wider = ', or use float64 with jax.config.update("jax_enable_x64", True)'
        raise ValueError(
            f"tol={tol:g} is below the precision of {dtype}, which is {eps:.1e}. Raise tol"
            f"{wider if dtype == np.float32 else ''}."
        )
    return float(tol)


def _check_max_iter(max_iter: Any, history: bool) -> Any:
    if isinstance(max_iter, jax.core.Tracer):
        if history:
            raise TypeError("max_iter sets the length of the history, so it cannot be traced.")
        return max_iter
    if np.ndim(max_iter) != 0 or isinstance(max_iter, str) or max_iter < 0 or max_iter % 1 != 0:
        raise ValueError(f"max_iter must be a whole number of at least 0, not {max_iter!r}.")
    return min(int(max_iter), np.iinfo(np.int32).max)
