"""The one loop that drives every solver: when to stop or rescale, and which point to return.

A solver steps until its own estimate of the distance to a solution is small. The loop then examines
the point, which takes a Hessian. If it is no solution, the solver goes on in units that suit it.
"""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.optimality import Examination, acceptable_error, examine
from jaxopt_degen.kkt.scaling import choose_scaling
from jaxopt_degen.kkt.sizes import Reference, reference_of
from jaxopt_degen.model import Point
from jaxopt_degen.solution import History, StepKind
from jaxopt_degen.solvers.base import Progress, Solver
from jaxopt_degen.solvers.run import Assessment, Outcome, Run, Task
from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.solvers.table import print_row
from jaxopt_degen.solvers.termination import (
    FAST,
    is_better,
    is_misleading,
    judged,
    near_enough,
    promising,
)
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import repeat, select

# A point is examined once its distance is promising, or near a solution after a slow step. It also
# is after every so many steps, for the scaling's sake.
# An examination costs most of a step, so one that comes too early is dear.
_PERIOD = 16

# Examinations without a gain after which an acceptable point is returned: where only roundoff is
# left to fight, and before that.
_PATIENCE_AT_ROUNDOFF = 3
_PATIENCE = 10


@dataclasses.dataclass(frozen=True)
class Loop:
    """A solver with the options that shape the compiled loop.

    Attributes:
        history: The length of the history, or 0 for none.
        announces: Whether `verbose` prints the status too.
    """

    solver: Solver
    history: int
    verbose: bool
    announces: bool = True

    def __call__(self, task: Task) -> Outcome:
        return checked(task, self.finish(task, self.start(task)).outcome)

    def finish(self, task: Task, run: Run) -> Run:
        # Two loops, so that the problems of a vector are examined together.
        def stage(run: Run) -> Run:
            run = repeat(lambda run: ~run.due, lambda run: self._step(task, run), run)
            return self._review(task, run)

        return repeat(self.running, stage, run)

    def running(self, run: Run) -> Array:
        return run.outcome.status == RUNNING

    def advance(self, task: Task, run: Run) -> Run:
        """Take a step unless an examination is due, and then make any that is.

        A run that has ended keeps its outcome, so batches need not mask it.
        """
        stepped = lax.cond(run.due, lambda: run, lambda: self._step(task, run))
        due = stepped.due & self.running(run)
        following = lax.cond(due, lambda: self._review(task, stepped), lambda: stepped)
        return replace(following, outcome=select(self.running(run), following.outcome, run.outcome))

    def start(self, task: Task, earlier: tuple[Outcome, Reference] | None = None) -> Run:
        """The first run. It takes on the count, the history and the sizes of an `earlier` one."""
        model, zero, no = task.model, jnp.zeros_like(task.tol), jnp.bool_(False)
        outcome = self.unexamined(task)
        if earlier is None:
            reference, hessian = reference_of(model)
        else:
            (last, reference), hessian = earlier, model.hessian(model.x0, outcome.point.y)
            outcome = replace(outcome, iterations=last.iterations, history=last.history)
        state = self.solver._init(model, reference, hessian, task.warm_start)
        first, infinity = state.progress, zero + jnp.inf
        verdict = jnp.where(
            jnp.isfinite(first.distance), first.verdict, jnp.int32(Status.NONFINITE)
        )
        verdict = jnp.where(model.is_valid(), verdict, jnp.int32(Status.INVALID))
        state = replace(state, progress=replace(first, verdict=verdict))
        outcome = replace(outcome, point=first.point, value=first.value, size=reference.x)
        outcome = replace(outcome, certificate=first.certificate)
        assessment = Assessment(infinity, no, infinity, infinity, Stall.start(infinity))
        # An earlier solve may have ended at a warm start, at any distance that it found acceptable.
        warm = task.warm_start is not None
        ready = first.distance <= (near_enough(task.tol) if warm else 0.0)
        step = jnp.zeros_like(reference.x)
        run = Run(state, reference, outcome, assessment, first, step, zero, ready, no, no, no)
        return replace(run, due=self._is_due(task, run))

    def _step(self, task: Task, run: Run) -> Run:
        before, best = run.state.progress, run.candidate
        state = self.solver._step(task.model, run.state, task.tol)
        now, near = state.progress, near_enough(task.tol)
        slow = (now.distance <= near) & (now.distance > FAST * before.distance)
        if task.model.why_approximate:  # All steps are slow, and an examination costs many.
            slow &= (run.outcome.iterations + 1) & (_PERIOD - 1) == 0
        following = replace(
            run,
            state=state,
            outcome=replace(run.outcome, iterations=run.outcome.iterations + 1),
            candidate=select(is_better(task, now, best), now, best),
            step=now.point.x - before.point.x,
            last_distance=before.distance,
            underflowed=run.underflowed | now.underflows,
            ready=run.assessment.acceptable | slow | (now.distance <= promising(task)),
        )
        return replace(following, due=self._is_due(task, following))

    def _is_due(self, task: Task, run: Run) -> Array:
        if self.history or self.verbose:
            return jnp.bool_(True)
        return _is_ending(task, run) | run.ready | self._may_be_stale(task, run)

    def _may_be_stale(self, task: Task, run: Run) -> Array:
        count = run.outcome.iterations
        periodic = (count & (_PERIOD - 1) == 0) & (count > 0)
        allowed = self.solver._may_rescale(task.model, run.state) & self.solver._rescales
        return (periodic | run.state.progress.outgrown) & allowed

    def _review(self, task: Task, run: Run) -> Run:
        """Examine the last point, or the best if the solve is ending, and act on what is found."""
        model, tol, now = task.model, task.tol, run.state.progress
        ending = _is_ending(task, run)
        # The point that shows a problem to be infeasible or unbounded is the one worth seeing.
        witness = (now.verdict == Status.INFEASIBLE) | (now.verdict == Status.UNBOUNDED)
        shown = select(ending & ~witness & ~run.ready, run.candidate, now)
        found = examine(model, run.reference, shown.point, tol)
        counts = ending | run.ready
        latest = judged(task, run, shown, found, ending)
        outcome, assessment = select(counts, latest, (run.outcome, run.assessment))

        at_roundoff = (outcome.error <= tol) | (assessment.measure <= acceptable_error(tol))
        patience = jnp.where(at_roundoff, _PATIENCE_AT_ROUNDOFF, _PATIENCE)
        stops = ending | (assessment.measure <= tol) | (assessment.stall.idle >= patience)
        out_of_steps = (now.verdict == RUNNING) & (outcome.iterations >= task.max_iter)
        status = jnp.where(out_of_steps, jnp.int32(Status.MAX_ITER), now.verdict)
        solved = stops & assessment.acceptable & (status != Status.INVALID)
        denied = (solved | (status == Status.STALLED)) & ~self.solver._can_succeed(run.state)
        status = jnp.where(solved, jnp.int32(Status.SOLVED), status)
        status = jnp.where(denied, jnp.int32(Status.INVALID), status)

        run = replace(run, assessment=assessment)
        if self.solver._rescales:
            stalled = (status == Status.STALLED) & (outcome.iterations < task.max_iter)
            misled = run.ready & is_misleading(now.distance, found.error, tol)
            wanted = (status == RUNNING) & (misled | self._may_be_stale(task, run)) | stalled
            run, changed = lax.cond(
                wanted & jnp.isfinite(found.error) & self.solver._may_rescale(model, run.state),
                lambda: self._rescale(task, run, shown, found, run.fine | misled | stalled),
                lambda: (run, jnp.bool_(False)),
            )
            status = jnp.where(changed, RUNNING, status)

        history = outcome.history
        if history is not None or self.verbose:
            error = examine(model, run.reference, now.point, tol).error
            if history is not None:
                history = _recorded(history, outcome.iterations, now, error)
            if self.verbose:
                shown_status = status if self.announces else jnp.int32(RUNNING)
                print_row(self.running(run), outcome.iterations, now, error, shown_status)
        outcome = replace(outcome, status=status, history=history, certificate=now.certificate)
        return replace(run, outcome=outcome, due=status != RUNNING)

    def _rescale(
        self, task: Task, run: Run, shown: Progress, found: Examination, fine: Array
    ) -> tuple[Run, Array]:
        """The run in the units that suit the examined point, if they differ much from its own."""
        scaling = choose_scaling(task.model, run.reference, found.at, found.sizes, fine)
        changed = scaling.is_far_from(run.state.scaling)

        def rescaled() -> Run:
            state = self.solver._rescaled(task.model, run.state, scaling)
            # Distances in the old units are no match for new ones.
            candidate = replace(run.candidate, distance=jnp.full_like(task.tol, jnp.inf))
            return replace(run, state=state, candidate=candidate, fine=fine)

        return lax.cond(changed, rescaled, lambda: run), changed

    def unexamined(self, task: Task) -> Outcome:
        """The outcome before there is a point."""
        model, infinity, history = task.model, jnp.full_like(task.tol, jnp.inf), None
        if self.history:
            missing = jnp.full(self.history, jnp.nan, task.tol.dtype)
            kinds = jnp.full(self.history, StepKind.NONE, jnp.int32)
            history = History(missing, missing, missing, kinds)
        point = Point(model.x0, jnp.zeros(model.row_count, model.x0.dtype))
        counts = jnp.int32(RUNNING), jnp.int32(0)
        return Outcome(point, infinity, infinity, model.x0, model.is_equality, *counts, history)


def checked(task: Task, outcome: Outcome) -> Outcome:
    """The outcome of a run, unless it rests on a pattern that is wrong."""
    refuted = task.model.refutes(outcome.point, outcome.status == Status.SOLVED, task.tol)
    if refuted is None:
        return outcome
    return replace(outcome, status=jnp.where(refuted, jnp.int32(Status.INVALID), outcome.status))


def _is_ending(task: Task, run: Run) -> Array:
    return (run.state.progress.verdict != RUNNING) | (run.outcome.iterations >= task.max_iter)


def _recorded(history: History, index: Array, now: Progress, error: Array) -> History:
    # A later stage begins at the place of the last one's end, whose step stays on record.
    again = (now.kind == StepKind.NONE) & (index > 0)
    length = jnp.where(again, history.step_length[index], now.step_length)
    kind = jnp.where(again, history.kind[index], now.kind)
    return History(
        residual=history.residual.at[index].set(error),
        value=history.value.at[index].set(now.value),
        step_length=history.step_length.at[index].set(length),
        kind=history.kind.at[index].set(kind),
    )
