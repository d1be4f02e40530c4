"""The one loop that drives every solver: when to stop, and which point to return."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import History, StepKind
from jaxopt_degen.solvers.base import Progress, Solver, State
from jaxopt_degen.solvers.table import print_row
from jaxopt_degen.status import PROMISE, RUNNING, Status
from jaxopt_degen.trees import record, select

# Half of what success promises is left for the roundoff of whoever checks it.
_ACCEPTABLE = PROMISE / 2

# Steps without a gain after which an acceptable point is returned. The first number holds once the
# solver's own estimate is acceptable too, where only roundoff is left to fight. The second holds
# before that, when the error may be small only because the user's units are.
_PATIENCE_AT_ROUNDOFF = 3
_PATIENCE = 30

# A step gains if it brings the best measure down by this factor, which linear convergence does.
_GAIN = 0.9


@record
class Task:
    """The data of one solve."""

    model: Model
    warm_start: Point | None
    tol: Array
    max_iter: Array


@record
class Outcome:
    """The result of a solve so far: its best point, and `RUNNING` until it has ended."""

    point: Point
    value: Array
    error: Array
    status: Array
    iterations: Array
    history: History | None
    certificate: Point | None = None


@record
class Run:
    """A solve in progress.

    Attributes:
        measure: The larger of the error and the solver's distance, at the best point.
        idle: Steps since an acceptable point last gained.
    """

    state: State
    outcome: Outcome
    measure: Array
    idle: Array


@dataclasses.dataclass(frozen=True)
class Loop:
    """A solver with the options that shape the compiled loop.

    Attributes:
        history: The length of the history, or 0 for none.
    """

    solver: Solver
    history: int
    verbose: bool

    def __call__(self, task: Task) -> Outcome:
        run = lax.while_loop(self.running, lambda run: self.advance(task, run), self.start(task))
        return run.outcome

    def start(self, task: Task) -> Run:
        state = self.solver._init(task.model, task.warm_start, task.tol)
        first = state.progress
        verdict = jnp.where(jnp.isfinite(first.error), first.verdict, jnp.int32(Status.NONFINITE))
        verdict = jnp.where(task.model.is_valid(), verdict, jnp.int32(Status.INVALID))
        outcome = Outcome(
            first.point,
            first.value,
            first.error,
            jnp.int32(RUNNING),
            jnp.int32(0),
            self._blank(task),
        )
        run = Run(state, outcome, _measure(first), jnp.int32(0))
        return self._conclude(task, run, verdict, jnp.bool_(True))

    def running(self, run: Run) -> Array:
        return run.outcome.status == RUNNING

    def advance(self, task: Task, run: Run) -> Run:
        """Take a step. A run that has ended keeps its outcome, so batches need not mask it."""
        state = self.solver._step(task.model, run.state, task.tol)
        now, best = state.progress, run.outcome
        measure = _measure(now)
        acceptable, was_acceptable = (e <= _ACCEPTABLE * task.tol for e in (now.error, best.error))
        # Between two errors that roundoff may dominate, the solver's distance says more.
        blurred = jnp.maximum(now.error, best.error) <= jnp.finfo(measure.dtype).eps ** 0.5
        nearer = jnp.where(blurred & ~acceptable, measure < run.measure, now.error < best.error)
        better = jnp.where(was_acceptable, acceptable & (measure < run.measure), nearer)
        # The point that shows a problem to be infeasible or unbounded is the one worth seeing.
        witness = (now.verdict == Status.INFEASIBLE) | (now.verdict == Status.UNBOUNDED)
        better |= witness & ~was_acceptable
        latest = replace(best, point=now.point, value=now.value, error=now.error)
        outcome = replace(select(better, latest, best), iterations=best.iterations + 1)
        gained = ~was_acceptable | (acceptable & (measure < _GAIN * run.measure))
        following = Run(
            state,
            outcome,
            jnp.where(better, measure, run.measure),
            jnp.where(gained, 0, run.idle + 1),
        )
        following = self._conclude(task, following, now.verdict, self.running(run))
        return replace(following, outcome=select(self.running(run), following.outcome, best))

    def _conclude(self, task: Task, run: Run, verdict: Array, live: Array) -> Run:
        """Set the status, and record and print the step."""
        outcome, now = run.outcome, run.state.progress
        acceptable = _ACCEPTABLE * task.tol
        patience = jnp.where(run.measure <= acceptable, _PATIENCE_AT_ROUNDOFF, _PATIENCE)
        out_of_steps = (verdict == RUNNING) & (outcome.iterations >= task.max_iter)
        status = jnp.where(out_of_steps, jnp.int32(Status.MAX_ITER), verdict)
        stops = (status != RUNNING) | (run.measure <= task.tol) | (run.idle >= patience)
        solved = stops & (outcome.error <= acceptable) & (verdict != Status.INVALID)
        status = jnp.where(solved, jnp.int32(Status.SOLVED), status)
        history = outcome.history
        if history is not None:
            history = _recorded(history, outcome.iterations, now)
        if self.verbose:
            print_row(live, outcome.iterations, now, status)
        outcome = replace(outcome, status=status, history=history, certificate=now.certificate)
        return replace(run, outcome=outcome)

    def _blank(self, task: Task) -> History | None:
        if not self.history:
            return None
        missing = jnp.full(self.history, jnp.nan, task.tol.dtype)
        return History(missing, missing, missing, jnp.full(self.history, StepKind.NONE, jnp.int32))


def _measure(progress: Progress) -> Array:
    return jnp.maximum(progress.error, progress.distance)


def _recorded(history: History, index: Array, now: Progress) -> History:
    return History(
        residual=history.residual.at[index].set(now.error),
        value=history.value.at[index].set(now.value),
        step_length=history.step_length.at[index].set(now.step_length),
        kind=history.kind.at[index].set(now.kind),
    )
