"""Run a solve at once, or so that Python can stop it between steps, as SciPy's callbacks do."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxopt_degen.kkt.optimality import examine
from jaxopt_degen.model import Point
from jaxopt_degen.problems.base import Problem, flattening
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.scipy.arguments import TRACED, in_float64
from jaxopt_degen.scipy.options import Options
from jaxopt_degen.settings import Settings, check_settings
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.solve import solve, task_of
from jaxopt_degen.solvers.loop import Loop, checked
from jaxopt_degen.solvers.run import Run, Task
from jaxopt_degen.status import RUNNING
from jaxopt_degen.trees import record


@record
class Reached:
    """A point of a solve, with the status and the count of steps at the time."""

    x: Any
    multipliers: Multipliers
    error: Any
    status: Any
    iterations: Any


@in_float64
def at_once(problem: Problem, chosen: Options) -> Reached:
    """The end of the solve."""
    end = solve(
        problem,
        chosen.solver,
        tol=chosen.tol,
        max_iter=chosen.max_iter,
        verbose=chosen.verbosity > 1,
    )
    return _on_host(Reached(end.x, end.multipliers, end.residual, end.status, end.iterations))


class Stepper:
    """The loop of `jd.solve`, a step at a time.

    Attributes:
        latest, best: The point of the last step, and the one that the solve would return.
    """

    @in_float64
    def __init__(self, problem: Problem, chosen: Options) -> None:
        build, data = flattening(problem)
        limits = chosen.solver, chosen.tol, chosen.max_iter
        settings = check_settings(build.outputs, *limits, 0.0, False, chosen.verbosity > 1)
        self._given = build, data, settings
        self._tiny = build.outputs.model.is_tiny
        self._call(_start)

    @in_float64
    def _call(self, function: Any, *args: Any) -> None:
        self._run, *points = quickly_compiled(function, self._tiny)(*self._given, *args)
        self.latest, self.best = map(_on_host, points)

    @property
    def running(self) -> bool:
        return self.best.status == RUNNING

    def step(self) -> None:
        self._call(_advance, self._run)


def _on_host(reached: Reached) -> Reached:
    if isinstance(reached.status, jax.core.Tracer):
        raise TypeError(TRACED)
    reached = jax.tree.map(np.array, reached)
    jax.effects_barrier()  # The table comes before whatever is printed next.
    return reached


def _start(build: Program, data: list[Array], settings: Settings) -> tuple[Run, Reached, Reached]:
    task = task_of(build(data), None, settings)
    loop = _loop(settings)
    run = loop.start(task)
    return _with_points(
        build, task, lax.cond(run.due, lambda: loop.advance(task, run), lambda: run)
    )


def _advance(
    build: Program, data: list[Array], settings: Settings, run: Run
) -> tuple[Run, Reached, Reached]:
    task = task_of(build(data), None, settings)
    return _with_points(build, task, _loop(settings).advance(task, run))


def _with_points(build: Program, task: Task, run: Run) -> tuple[Run, Reached, Reached]:
    """The run, its latest point and its best."""
    outcome, now = checked(task, run.outcome), run.state.progress

    def reached(point: Point, error: Array) -> Reached:
        multipliers = build.outputs.layout.multipliers(task.model, point.y)
        return Reached(point.x, multipliers, error, outcome.status, outcome.iterations)

    error = examine(task.model, run.reference, now.point, task.tol).error
    return run, reached(now.point, error), reached(outcome.point, outcome.error)


def _loop(settings: Settings) -> Loop:
    assert isinstance(settings.loop, Loop)  # SciPy's interface has no pairs.
    return settings.loop
