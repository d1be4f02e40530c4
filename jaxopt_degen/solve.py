"""From the user's problem to the compiled loop, and back to the user's pytrees."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.lifting.lifted import Lifting
from jaxopt_degen.problems.base import Flattened, Problem, flattening
from jaxopt_degen.problems.held import whole
from jaxopt_degen.runtime.batching.pool import PADDING, in_any_lane, pooled
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.conversions import copied
from jaxopt_degen.runtime.tracing.garbage import rarely_collecting
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.sensitivity.implicit import differentiable
from jaxopt_degen.settings import AnyLoop, Settings, WarmStart, as_pair, check_settings
from jaxopt_degen.solution import Certificate, Solution, describe
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.solvers.saddles import off_saddles
from jaxopt_degen.status import SolveError, Status
from jaxopt_degen.trees import PyTree, select


@rarely_collecting()
def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: WarmStart = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve a problem. This works under `jit`, `vmap`, and differentiation of any mode and order.

    Args:
        problem: An `NLP`, `MPCC`, `QP`, `LP`, `LCP` or `VI`.
        solver: The algorithm. The default is `InteriorPoint` for an `NLP` or an `MPCC`,
            `VIPathFollowing` for a `VI`, `DualActiveSet` for a small dense `QP` on the CPU kernel,
            and `LCPPathFollowing` for any other `QP`, an `LP` or an `LCP`.
        tol: The error to reach: by default 1e-8 in float64 and 1e-5 in float32. Where roundoff
            prevents that, a solve still succeeds with an error of up to `100 * tol`.
        max_iter: The most steps to take: by default 1000 for an `NLP`, 500 for a `QP`, an `LP`, an
            `LCP` or a `VI`, and 3000 for a problem with complementary pairs.
        warm_start: A `Solution`, or a pair `(x, Multipliers)`, to start from in place of `x0`.
        smoothing: If positive, `x` and the multipliers are still exact, but their derivatives are
            those of the point on the central path where each slack times its multiplier is this.
        history: Record every iteration in `Solution.history`.
        verbose: Print a line for every iteration.
        throw: Raise `SolveError` on failure, rather than return the best point found.

    Returns:
        A `Solution`. Check its `success` or `status`, since by default a failure raises nothing.

    Raises:
        TypeError: If an argument has the wrong type, the solver does not take this type of problem,
            a function cannot be traced, or `max_iter` is traced and `history` is set.
        ValueError: If `tol`, `max_iter` or `smoothing` is out of range, or the shapes in the
            problem or the warm start do not agree.
        MemoryError: If the factorization would exceed the memory limit.
        SolveError: If `throw` is set and the solve fails.

    Example:
        >>> def nearest(p):
        ...     distance = lambda x: (x - p) ** 2
        ...     return jd.solve(jd.NLP(distance, 0.0, ineq=lambda x: 2 * x - p)).x
        >>> print(jax.grad(nearest)(1.0).round(4))
        0.5
    """
    build, data = flattening(problem)
    settings = check_settings(build.outputs, solver, tol, max_iter, smoothing, history, verbose)
    compiled = quickly_compiled(solve_one, build.outputs.model.is_tiny)
    solution = compiled(build, data, copied(as_pair(warm_start)), settings)
    if throw:
        raise_on_failure(solution)
    return replace(solution, x=whole(solution.x))


def solve_one(build: Program, data: PyTree, warm_start: PyTree, settings: Settings) -> Solution:
    """Solve the `Flattened` problem that `build` makes of `data`."""
    problem = build(data)
    return unpacked(problem, solve_flattened(problem, warm_start, settings))


def solve_flattened(problem: Flattened, warm_start: PyTree, settings: Settings) -> Outcome:
    """The outcome in the model's terms."""
    task = task_of(problem, warm_start, settings)
    smoothing = jax.tree.map(lambda number: jnp.asarray(number, task.tol.dtype), settings.smoothing)
    return differentiable(
        functools.partial(_run, settings.loop, problem.layout.lifting), task, smoothing
    )


def task_of(problem: Flattened, warm_start: PyTree, settings: Settings) -> Task:
    """What the loop is given."""
    model = settings.loop.solver._prepared(problem.model)
    start = None if warm_start is None else problem.layout.point(model, *warm_start)
    tol = jnp.asarray(settings.tol, model.x0.dtype)
    return Task(model, start, tol, jnp.int32(settings.max_iter))


def _run(loop: AnyLoop, lifting: Lifting | None, task: Task) -> Outcome:
    """The outcome of the loop's solver, or where that fails, of the one that it falls back on."""
    # Printing from a pool would show lanes in the order they are scheduled, and spare lanes too.
    outcome = loop(task) if loop.verbose else pooled(loop, task)
    if lifting is not None and lifting.has_norms:
        outcome = off_saddles(lifting, task, outcome)
    if (fallback := loop.solver._fallback) is None:
        return outcome
    failed = (outcome.status != Status.SOLVED) & (task.max_iter != PADDING)

    def again() -> Outcome:
        rest = replace(task, max_iter=jnp.where(failed, task.max_iter, PADDING))
        return select(failed, _run(replace(loop, solver=fallback), None, rest), outcome)

    return lax.cond(in_any_lane(failed), again, lambda: outcome)


def unpacked(problem: Flattened, outcome: Outcome) -> Solution:
    """An outcome in the user's terms."""
    model, layout = problem.model, problem.layout
    proof, certificate = outcome.certificate, None
    if proof is not None:
        certificate = Certificate(layout.x.unpack(proof.x), layout.multipliers(model, proof.y))
    return Solution(
        x=layout.unpack(outcome.point.x),
        value=layout.value(model, outcome.point.x, outcome.value),
        multipliers=layout.multipliers(model, outcome.point.y),
        status=outcome.status,
        success=outcome.status == Status.SOLVED,
        iterations=outcome.iterations,
        residual=outcome.error,
        history=outcome.history,
        certificate=certificate,
        stopped_at_kink=layout.stopped_at_kink(
            model, outcome.point.x, outcome.size, outcome.status
        ),
    )


def raise_on_failure(solution: Solution) -> None:
    """Raise `SolveError` unless every status is `SOLVED`, from a callback if they are traced."""

    def check(status: Array, at_kink: Array | None) -> None:
        codes = np.asarray(status)
        if np.any(codes != Status.SOLVED):
            raise SolveError(describe(codes, at_kink))

    if isinstance(solution.status, jax.core.Tracer):
        jax.debug.callback(check, solution.status, solution.stopped_at_kink)
    else:
        check(solution.status, solution.stopped_at_kink)
