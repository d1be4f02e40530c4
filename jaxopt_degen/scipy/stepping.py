"""A solve that Python can interrupt between steps, as SciPy's callbacks need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.model import Point
from jaxopt_degen.scipy.arguments import TRACED, in_float64
from jaxopt_degen.settings import Settings, check_settings
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.solve import flattening
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.loop import Run, Task
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.tracing.compilation import quickly_compiled
from jaxopt_degen.tracing.program import Program
from jaxopt_degen.trees import record


@record
class Reached:
    """A point of a solve, with the status and the count of steps at the time."""

    x: Any
    multipliers: Multipliers
    error: Any
    status: Any
    iterations: Any


class Stepper:
    """The loop of `jd.solve`, in calls that take one step or all of them with the same code."""

    @in_float64
    def __init__(
        self, problem: Problem, solver: Solver | None, tol: Any, max_iter: Any, verbose: bool
    ) -> None:
        build, data = flattening(problem)
        settings = check_settings(build.outputs, solver, tol, max_iter, 0.0, False, verbose)
        self._given = build, data, settings
        self._tiny = build.outputs.model.is_tiny
        self._call(_start)

    @in_float64
    def _call(self, function: Any, *args: Any) -> None:
        self._run, *points = quickly_compiled(function, self._tiny)(*self._given, *args)
        if isinstance(self._run.outcome.status, jax.core.Tracer):
            raise TypeError(TRACED)
        self.latest, self.best = jax.tree.map(np.array, points)
        jax.effects_barrier()  # The table comes before whatever is printed next.

    @property
    def running(self) -> bool:
        return self.best.status == RUNNING

    def step(self) -> None:
        self._call(_advance, self._run, np.int32(self.best.iterations + 1))

    def finish(self) -> None:
        self._call(_advance, self._run, np.int32(np.iinfo(np.int32).max))


def _task(build: Program, data: list[Array], settings: Settings) -> Task:
    model = build(data).model
    tol = jnp.asarray(settings.tol, model.x0.dtype)
    return Task(model, None, tol, jnp.int32(settings.max_iter))


def _start(build: Program, data: list[Array], settings: Settings) -> tuple[Run, Reached, Reached]:
    task = _task(build, data, settings)
    return _with_points(build, task, settings.loop.start(task))


def _advance(
    build: Program, data: list[Array], settings: Settings, run: Run, until: Array
) -> tuple[Run, Reached, Reached]:
    task, loop = _task(build, data, settings), settings.loop
    run = lax.while_loop(
        lambda run: loop.running(run) & (run.outcome.iterations < until),
        lambda run: loop.advance(task, run),
        run,
    )
    return _with_points(build, task, run)


def _with_points(build: Program, task: Task, run: Run) -> tuple[Run, Reached, Reached]:
    """The run, its latest point and its best."""
    outcome, now = run.outcome, run.state.progress
    status = outcome.status
    refuted = task.model.refutes(outcome.point, status == Status.SOLVED, task.tol)
    if refuted is not None:
        status = jnp.where(refuted, jnp.int32(Status.INVALID), status)

    def reached(point: Point, error: Array) -> Reached:
        multipliers = build.outputs.layout.multipliers(task.model, point.y)
        return Reached(point.x, multipliers, error, status, outcome.iterations)

    return run, reached(now.point, now.error), reached(outcome.point, outcome.error)
