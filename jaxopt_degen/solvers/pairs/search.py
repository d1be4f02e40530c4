"""Which stage follows which, and the result.

An attempt tightens a relaxation until the pairs show a branch, solves that branch, and switches
sides while the objective falls. A second attempt starts from a tight relaxation, unless the first
lost nothing by tightening. Further ones, with uneven room, are made only while none has succeeded.
"""

from __future__ import annotations

import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import required
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.model import Point
from jaxopt_degen.solvers.pairs.stage import Kind, Sides, Stage, cold, model_of, reference_for
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.status import PROMISE, RUNNING, Status
from jaxopt_degen.trees import irregular, max_abs, record, select

# The room of a product, over the sizes of its sides, begins at 1 and falls by this factor.
_TIGHTER = 0.1

# The first room in the second attempt, and for half of the pairs in later ones.
_TIGHT, _UNEVEN = 1e-2, 1e-5
_ATTEMPTS = 6

# An attempt starts this share of the way aside, or a symmetric problem would stay on its saddle.
_ASIDE = 0.1

# A relaxation is solved to its room, or to this. An objective that differs by less is no loss.
_ROUGH = 1e-3

# Pairs show a branch once each has a side within this share of its size.
_SHOWN = 1e-2

# A stage may take this many steps for each attempt so far, a cold one more, and a guess fewer.
_STEPS, _COLD_STEPS, _GUESS_STEPS = 100, 200, 30

# Where multipliers are not unique a switch may gain nothing. This many such end an attempt.
_IDLE_SWITCHES = 3

# Data from an earlier solve may leave a pair apart by some multiple of tol, so that no branch is
# feasible. A relaxation therefore allows this multiple, and half of what success promises will do.
_ALLOWED = 10.0


class _Grade(enum.IntEnum):
    FAILED = 0
    NEARLY_COMPLEMENTARY = 1
    ON_A_BRANCH = 2


@record
class Search:
    """
    Attributes:
        best, grade: The result so far. `outcome` is `RUNNING` until it is final.
        attempt: Counts from 0, and is -1 on the branch of a warm start.
        relaxation, tighter: The share of its first room that this attempt has left, and its next
            relaxed stage. That has no steps if there is none.
        least, extent: The objective of the first relaxation, and its largest side over that side's
            size, if it is less than 1. A start can be far larger than the solution.
        level, idle: That of this attempt's last branch, and how many switches have gained nothing.
    """

    reference: Reference
    stage: Stage
    outcome: Outcome
    best: Outcome
    grade: Array
    attempt: Array
    relaxation: Array
    tighter: Stage
    least: Array
    extent: Array
    level: Array
    idle: Array

    @staticmethod
    def begin(task: Task, nothing: Outcome) -> Search:
        model, zero, infinity = model_of(task), jnp.int32(0), jnp.full_like(task.tol, jnp.inf)
        reference, start, held = reference_for(model), _origin(task), model.held
        if task.warm_start is not None:
            sides = Sides.at(model, task.warm_start, reference)
            start, held = sides.holding(sides.smaller), sides.smaller
        stage = _on_branch(task, Kind.BRANCH, held, start, jnp.int32(_STEPS))
        none, whole = replace(stage, steps=zero), replace(stage, steps=task.max_iter)
        search = Search(
            *(reference, stage, nothing, nothing, zero, zero - 1),
            *(infinity, none, infinity, jnp.ones_like(task.tol), infinity, zero),
        )
        if task.warm_start is None:
            search = search._next_attempt(task)
        return replace(search, stage=select(jnp.any(model.coupled), search.stage, whole))

    @property
    def so_far(self) -> tuple[Outcome, Reference]:
        return self.outcome, self.reference

    def after(self, task: Task, ended: Outcome) -> Search:
        """The search once its stage has ended."""
        model, stage = model_of(task), self.stage
        sides = Sides.at(model, ended.point, self.reference)
        relaxed, probing = stage.kind == Kind.RELAXED, stage.kind == Kind.PROBE
        on_branch = (stage.kind == Kind.BRANCH) | (stage.kind == Kind.SWITCHED)
        solved, infeasible = ended.status == Status.SOLVED, ended.status == Status.INFEASIBLE
        spent = ended.iterations >= task.max_iter

        # Each of these says whether it goes on with the attempt, and how.
        tightens, by_relaxation = self._after_relaxation(task, ended, sides)
        switches, by_branch = self._after_branch(task, ended, sides)
        switches &= on_branch
        resumes = (stage.kind == Kind.BRANCH) & ~solved & (self.tighter.steps > 0)
        probes = infeasible & (relaxed | (probing & jnp.any(stage.held[0])))
        following = self._next_attempt(task)
        for holds, search in (
            (relaxed & tightens, by_relaxation),
            (switches, by_branch),
            (resumes, replace(self, stage=self.tighter)),
            (probes, replace(self, stage=self._probe(task, sides))),
        ):
            following = select(holds, search, following)

        best, grade = self._better(task, ended, sides, switches)
        gained = best.value - self.least <= _ROUGH * jnp.abs(self.least)
        enough = (grade > _Grade.FAILED) & ((self.attempt != 0) | gained | (self.least == jnp.inf))
        over = (following.attempt > self.attempt) & (enough | (following.attempt >= _ATTEMPTS))
        status = jnp.where(spent, jnp.int32(Status.MAX_ITER), jnp.int32(Status.STALLED))
        best = replace(best, status=jnp.where(grade > _Grade.FAILED, best.status, status))
        # The verdict of a smooth problem holds for the whole only in these cases.
        decisive = (
            ~jnp.any(model.coupled)
            | (ended.status == Status.INVALID)
            | ((ended.status == Status.NONFINITE) & (ended.iterations == 0))
            | (on_branch & (ended.status == Status.UNBOUNDED))
            | (probing & infeasible & ~probes & (grade == _Grade.FAILED))
        )
        result = select(decisive, ended, best)
        status = jnp.where(decisive | over | spent, result.status, RUNNING)
        result = replace(result, status=status, iterations=ended.iterations, history=ended.history)
        return replace(following, outcome=result, best=best, grade=grade)

    def _steps(self, count: int) -> Array:
        return count * (1 + jnp.maximum(self.attempt, 0))

    def _next_attempt(self, task: Task) -> Search:
        following, size = replace(self, attempt=self.attempt + 1), self.reference.x
        room = model_of(task).of_pairs(self.reference.rows)[2]
        uneven = jnp.sin(following.attempt * PROMISE * irregular(room)) > 0
        room = jnp.where((following.attempt > 1) & uneven, _UNEVEN * room, room)
        relaxation = jnp.where(following.attempt == 1, _TIGHT, 1.0) * self.extent**2
        steps = following._steps(_COLD_STEPS)
        start = _origin(task)
        start = replace(start, x=start.x + _ASIDE * (task.model.aside(start.x, size) - start.x))
        stage = _relaxed(task, relaxation, relaxation * room, start, steps)
        return replace(following, stage=stage, relaxation=relaxation)

    def _after_relaxation(self, task: Task, ended: Outcome, sides: Sides) -> tuple[Array, Search]:
        """Try the branch if it shows or nothing else is left, and otherwise tighten."""
        solved = (ended.status == Status.SOLVED) | (ended.error <= _ROUGH)
        # Room that no product uses is taken away at once.
        used = max_abs(jnp.prod(sides.values, axis=0) / self.stage.room)
        share = _TIGHTER * jnp.clip(used, required(task.tol), 1.0)
        relaxation, larger = share * self.relaxation, jnp.max(sides.values, axis=0)
        room = jnp.maximum(share * self.stage.room, _ALLOWED * _unit(task, sides) * larger)
        goes_on = solved & (relaxation > required(task.tol) ** 2) & ~self._is_near(task, sides)
        steps = jnp.where(goes_on, self._steps(_STEPS), 0)
        tighter = _relaxed(task, relaxation, room, ended.point, steps)
        lost = (ended.status == Status.UNBOUNDED) | (ended.status == Status.NONFINITE)
        held = sides.vanishing(self.stage)
        start = select(lost, _origin(task), sides.holding(held))
        steps = jnp.where(goes_on, self._steps(_GUESS_STEPS), self._steps(_COLD_STEPS))
        branch = _on_branch(task, Kind.BRANCH, held, start, steps)
        first = (self.attempt == 0) & (self.least == jnp.inf)
        extent = jnp.clip(max_abs(sides.values / sides.sizes), required(task.tol) ** 0.5, 1.0)
        extent = jnp.where(first & solved, extent, self.extent)
        return ended.status != Status.INFEASIBLE, replace(
            self,
            stage=select(goes_on & (max_abs(sides.gaps) > _SHOWN * extent), tighter, branch),
            relaxation=relaxation,
            tighter=tighter,
            extent=extent,
            least=jnp.where(first, jnp.where(solved, ended.value, jnp.nan), self.least),
        )

    def _after_branch(self, task: Task, ended: Outcome, sides: Sides) -> tuple[Array, Search]:
        """Switch the pairs that promise descent: all, or after a switch in vain the best one."""
        held, switched = self.stage.held, self.stage.kind == Kind.SWITCHED
        fall, noise = self.level - ended.value, _noise(task, ended, sides)
        idle = jnp.where(switched & (fall <= noise), self.idle + 1, 0)
        gains = sides.gains(held, ended)
        wrong = (gains > PROMISE * required(task.tol) * sides.worth) & (gains > noise)
        wrong &= (idle == 0) | (jnp.arange(gains.size) == jnp.argmax(gains))
        held = jnp.where(wrong[None], held[::-1], held)
        stage = _on_branch(task, Kind.SWITCHED, held, sides.holding(held), self._steps(_STEPS))
        descended = (ended.status == Status.SOLVED) & ~(switched & (fall < -noise))
        goes_on = descended & jnp.any(wrong) & (idle < _IDLE_SWITCHES)
        return goes_on, replace(self, stage=stage, level=ended.value, idle=idle)

    def _probe(self, task: Task, sides: Sides) -> Stage:
        """If neither side of the worst pair can be 0, the problem is infeasible."""
        worst = (jnp.arange(sides.model.pairs) == jnp.argmax(sides.gaps)) & sides.model.coupled
        held = jnp.stack([worst, jnp.zeros_like(worst)])
        held = jnp.where(self.stage.kind == Kind.PROBE, self.stage.held[::-1], held)
        stage = _on_branch(task, Kind.PROBE, held, _origin(task), self._steps(_STEPS))
        return replace(stage, tol=jnp.maximum(task.tol, required(task.tol)))

    def _is_near(self, task: Task, sides: Sides) -> Array:
        apart = max_abs(jnp.min(sides.values, axis=0))
        return (apart <= PROMISE / 2 * _unit(task, sides)) & (self.stage.tol <= task.tol)

    def _better(
        self, task: Task, ended: Outcome, sides: Sides, switches: Array
    ) -> tuple[Outcome, Array]:
        """The result so far and its grade. One that is being improved on is not yet `SOLVED`."""
        kind, model, solved = self.stage.kind, sides.model, ended.status == Status.SOLVED
        exact = solved & ((kind == Kind.BRANCH) | (kind == Kind.SWITCHED))
        near = solved & (kind == Kind.RELAXED) & self._is_near(task, sides)
        grade = jnp.where(exact, _Grade.ON_A_BRANCH, near.astype(jnp.int32))
        apart = max_abs(jnp.where(near, jnp.min(sides.values, axis=0), sides.gaps))
        held = jnp.where(exact, self.stage.held, sides.smaller)
        active = model.of_pairs(ended.active)[:2] | held
        found = replace(
            ended,
            point=sides.holding(held),
            error=jnp.where(exact, ended.error, jnp.maximum(ended.error, apart)),
            active=ended.active.at[model.places].set(jnp.pad(active.ravel(), (0, model.pairs))),
            status=jnp.where(switches, jnp.int32(Status.MAX_ITER), jnp.int32(Status.SOLVED)),
            history=None,
        )
        lower = ended.value <= self.best.value + _noise(task, ended, sides)
        nearer = (found.error < self.best.error) | (self.best.error == jnp.inf)
        better = jnp.where(grade == _Grade.FAILED, nearer, lower)
        cut_short = (ended.iterations >= task.max_iter) & ~solved
        status = jnp.where(cut_short, self.best.status, jnp.int32(Status.SOLVED))
        kept = replace(self.best, status=status, history=None)
        best = select((grade > self.grade) | ((grade == self.grade) & better), found, kept)
        return replace(best, history=ended.history), jnp.maximum(grade, self.grade)


def _origin(task: Task) -> Point:
    return cold(model_of(task), task.model.x0 if task.warm_start is None else task.warm_start.x)


def _unit(task: Task, sides: Sides) -> Array:
    """`tol` as a value of a side. It is less if all sides are small."""
    return task.tol * jnp.minimum(1.0, max_abs(sides.values))


def _noise(task: Task, ended: Outcome, sides: Sides) -> Array:
    """A change of the objective that says nothing."""
    return required(task.tol) * jnp.maximum(sides.worth, jnp.abs(ended.value))


def _on_branch(task: Task, kind: Kind, held: Array, start: Point, steps: Array) -> Stage:
    room = jnp.full(model_of(task).pairs, jnp.inf, task.tol.dtype)
    return Stage(jnp.int32(kind), jnp.asarray(held), room, start, task.tol, steps)


def _relaxed(task: Task, relaxation: Array, room: Array, start: Point, steps: Array) -> Stage:
    tol = jnp.maximum(task.tol, jnp.minimum(relaxation, _ROUGH))
    return Stage(jnp.int32(Kind.RELAXED), jnp.zeros((2, room.size), bool), room, start, tol, steps)
