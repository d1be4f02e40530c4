"""The loop of a problem with pairs: that of a smooth problem, once for each stage."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.loop import Loop, checked
from jaxopt_degen.solvers.pairs.search import Search
from jaxopt_degen.solvers.pairs.stage import Kind
from jaxopt_degen.solvers.run import Outcome, Run, Task
from jaxopt_degen.solvers.table import print_stage
from jaxopt_degen.status import RUNNING
from jaxopt_degen.trees import blank, record, repeat, select

_NAMES = tuple(kind.name.lower() for kind in Kind)


@record
class StagedRun:
    """
    Attributes:
        run: That of the search's stage, once it has `begun`.
    """

    search: Search
    run: Run
    begun: Array

    @property
    def outcome(self) -> Outcome:
        return self.search.outcome


@dataclasses.dataclass(frozen=True)
class StagedLoop:
    """What `Loop` is for a smooth problem. The stages share one count of steps and one history."""

    solver: Solver
    history: int
    verbose: bool

    @property
    def _smooth(self) -> Loop:
        return Loop(self.solver, self.history, self.verbose, announces=False)

    def __call__(self, task: Task) -> Outcome:
        def stage(search: Search) -> Search:
            own = search.stage.task(task, search.outcome.iterations)
            run = self._smooth.finish(own, self._smooth.start(own, search.so_far))
            return self._after(task, search, run)

        first = self._begin(task)
        return checked(task, repeat(lambda s: s.outcome.status == RUNNING, stage, first).outcome)

    def running(self, staged: StagedRun) -> Array:
        return staged.outcome.status == RUNNING

    def start(self, task: Task) -> StagedRun:
        search = self._begin(task)
        run = blank(
            lambda: self._smooth.start(search.stage.task(task, jnp.int32(0)), search.so_far)
        )
        return StagedRun(search, run, jnp.bool_(False))

    def advance(self, task: Task, staged: StagedRun) -> StagedRun:
        """Take a step of the stage. A search that has ended keeps its outcome."""
        search, smooth = staged.search, self._smooth
        own = search.stage.task(task, search.outcome.iterations)
        run = lax.cond(staged.begun, lambda: staged.run, lambda: smooth.start(own, search.so_far))
        run = smooth.advance(own, run)
        ended = self.running(staged) & ~smooth.running(run)
        following = lax.cond(ended, lambda: self._after(task, search, run), lambda: search)
        outcome = select(self.running(staged), following.outcome, search.outcome)
        return StagedRun(replace(following, outcome=outcome), run, ~ended)

    def _begin(self, task: Task) -> Search:
        return Search.begin(task, self._smooth.unexamined(task))

    def _after(self, task: Task, search: Search, run: Run) -> Search:
        following = search.after(task, run.outcome)
        if self.verbose:
            live = search.outcome.status == RUNNING
            print_stage(live, _NAMES, following.stage.kind, following.outcome.status)
        return following
