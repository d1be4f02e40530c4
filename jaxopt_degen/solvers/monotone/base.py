"""What the two path-following methods share: everything around the choice of a move."""

import abc
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt import optimality
from jaxopt_degen.kkt.scaling import GRADIENT, Scaling
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress, Solver, observe
from jaxopt_degen.solvers.monotone import certificates, endgame, phases, start
from jaxopt_degen.solvers.monotone.direction import Linearization, linearize
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, Phase, PhaseProblem, Residual
from jaxopt_degen.solvers.monotone.state import Move, Neighbourhood, Proof, Setup, State, no_proof
from jaxopt_degen.solvers.safeguards.watchdog import Watchdog
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import all_finite, max_abs, select, traced_once

# Certificates are looked for only after a step shorter than this, or one that did not gain.
_SUSPICIOUS_LENGTH = 0.1


class PathFollowing(Solver):
    """A method supplies its start, its first neighbourhood, and its steps."""

    accelerate: bool
    _default_max_iter: ClassVar[int] = 500
    _paper: ClassVar[ModuleType]
    """The module in `papers` that has the method's `step` and `safe_step`."""

    @abc.abstractmethod
    def _neighbourhood(
        self, problem: PhaseProblem, iterate: Iterate, residual: Residual
    ) -> Neighbourhood:
        """The neighbourhood of a phase that starts at `iterate`."""

    @abc.abstractmethod
    def _corrected_step(self, newton: Linearization, old: Neighbourhood) -> tuple[Move, Array]:
        """The step of the accelerated method, and whether it is acceptable."""

    def _move(self, newton: Linearization, neighbourhood: Neighbourhood) -> Move:
        if not self.accelerate:
            return self._paper.step(newton, neighbourhood)
        move, accepted = self._corrected_step(newton, neighbourhood)
        safe_step = self._paper.safe_step
        return lax.cond(accepted, lambda: move, lambda: safe_step(newton, neighbourhood))

    def _damping(self, state: State) -> Array | float:
        """A term for the Hessian's diagonal that shortens the Newton direction."""
        return 0.0

    @abc.abstractmethod
    def _plain_start(self, problem: PhaseProblem, x: Array) -> Iterate:
        """A start at the user's `x` that takes no factorization."""

    @property
    def _rescales(self) -> bool:
        return self.accelerate

    def _may_rescale(self, model: Model, state: State) -> Array:
        # New units mean leaving the path. An affine model is equilibrated by its data, so its path
        # is followed to the end first.
        problem = state.problem(model)
        ended = state.stall_test.close & (state.progress.verdict == Status.STALLED)
        return ~problem.finding_ray & ~problem.restoring & (ended | (not model.is_affine))

    def _rescaled(self, model: Model, state: State, scaling: Scaling) -> State:
        problem = replace(state.problem(model), scaling=scaling, phase=jnp.int32(Phase.COLD))
        last = state.progress
        cold = self._plain_start(problem, last.point.x)
        setup = replace(state.setup, scaling=scaling, fallback=cold)
        new = self._first_state(problem, setup, lambda: cold, last.point)
        return replace(
            new, progress=replace(new.progress, kind=last.kind, step_length=last.step_length)
        )

    def _can_succeed(self, state: State) -> Array:
        return state.setup.convex

    def _first_state(
        self,
        problem: PhaseProblem,
        setup: Setup,
        cold: Callable[[], Iterate],
        warm_start: Point | None,
    ) -> State:
        """The state at the warm start if that is near a solution, and at `cold()` otherwise."""
        model = problem.model
        if warm_start is None:
            iterate = cold()
            residual, progress = _observe(problem, iterate)
        else:
            point = Point(model.clip(warm_start.x), jnp.where(problem.present, warm_start.y, 0.0))
            at = model.evaluate(point.x)
            given = _describe(problem, point, at)
            # A warm start is used if its error is below the size of the scaled forces.
            warm = given.distance <= (1.0 if model.is_affine else GRADIENT)
            iterate = lax.cond(
                warm, lambda: start.recentred(problem, point, at, given.distance), cold
            )
            problem = replace(problem, phase=jnp.where(warm, jnp.int32(Phase.WARM), problem.phase))
            residual, progress = _observe(problem, iterate)
            progress = select(jnp.isfinite(given.distance), given, progress)
        trusted = (problem.phase == Phase.WARM) & self.accelerate
        return State(
            progress=progress,
            setup=setup,
            phase=problem.phase,
            iterate=iterate,
            residual=residual,
            neighbourhood=self._neighbourhood(problem, iterate, residual),
            stall_test=phases.first_stall_test(problem, iterate, residual),
            ray=no_proof(iterate),
            watchdog=Watchdog.start(trusted, endgame.FIRST_GATE, progress.distance),
        )

    def _step(self, model: Model, state: State, tol: Array) -> State:
        if not self.accelerate or model.row_count == model.equalities:
            return self._follow(model, state, tol)
        unit, last = state.watchdog.on, state.progress

        def finishing() -> tuple[Progress, Watchdog]:
            problem = state.problem(model)
            point = endgame.unit_step(problem, last.point, last.distance)
            progress = _describe(problem, point, model.evaluate(point.x))
            watchdog = state.watchdog.after(unit, last.distance, progress.distance, endgame.GRACE)
            kind = jnp.int32(jnp.where(watchdog.on, StepKind.ACTIVE_SET, StepKind.REJECTED))
            progress = select(jnp.isfinite(progress.distance), progress, last)
            return replace(progress, kind=kind, step_length=jnp.ones_like(tol)), watchdog

        # Two conditions with nothing on their other side, so that a batch skips whichever it can.
        followed = lax.cond(unit, lambda: state, lambda: self._follow(model, state, tol))
        progress, watchdog = lax.cond(
            unit, finishing, lambda: (followed.progress, followed.watchdog)
        )
        return replace(followed, progress=progress, watchdog=watchdog)

    def _follow(self, model: Model, state: State, tol: Array) -> State:
        problem = state.problem(model)
        at = model.evaluate(problem.to_user(state.iterate).x)
        damping, test = self._damping(state), state.stall_test
        dual_factor, boosted = test.dual_factor, test.boosted
        # A certificate has to be as exact as it can be, whatever tol is.
        auxiliary = problem.auxiliary
        negligible = jnp.where(auxiliary, 0.0, problem.negligible(tol))
        newton = linearize(
            problem, state.iterate, state.residual, at, damping, dual_factor, boosted, negligible
        )
        move = self._move(newton, state.neighbourhood)
        moved = move.end or state.iterate.moved(move.direction, move.length)
        finite = all_finite(moved.x, moved.y + moved.slack)
        stalled = ~finite | phases.has_stalled(state, self.accelerate)

        def review() -> tuple[Array, Array, Iterate, Proof, Point]:
            farkas, ray = certificates.search(newton, at, move.direction)
            ray = select(state.ray.holds, state.ray, ray)
            # Whoever checks the point that goes with a ray does so in the user's units.
            violation = optimality.violation(model, model.values(state.progress.point.x)[1])
            feasible = jnp.maximum(state.progress.violation, max_abs(violation)) <= tol
            phase, verdict = phases.decide(
                problem, test, stalled, feasible, farkas.holds, ray.holds
            )
            restart = phases.restart(replace(problem, phase=phase), state.setup.fallback)
            iterate = select(
                verdict == RUNNING, select(phase == state.phase, moved, restart), state.iterate
            )
            proven = (verdict == Status.INFEASIBLE) | (verdict == Status.UNBOUNDED)
            proof = select(proven, select(farkas.holds, farkas, ray), no_proof(moved))
            return phase, verdict, iterate, ray, proof.certificate

        def proceed() -> tuple[Array, Array, Iterate, Proof, Point]:
            return state.phase, jnp.int32(RUNNING), moved, state.ray, no_proof(moved).certificate

        suspicious = stalled | (test.stall.idle > 0) | (move.length < _SUSPICIOUS_LENGTH)
        phase, verdict, iterate, ray, certificate = lax.cond(
            suspicious | auxiliary, review, proceed
        )

        problem, restarts = replace(problem, phase=phase), phase != state.phase
        residual, progress = _observe(problem, iterate)
        taken = ~restarts & (verdict == RUNNING)
        kind = jnp.where(auxiliary, jnp.int32(StepKind.RESTORATION), move.kind)
        progress = replace(
            progress,
            verdict=verdict,
            kind=jnp.where(taken, kind, jnp.int32(StepKind.REJECTED)),
            step_length=jnp.where(taken, move.length, 0.0),
            certificate=certificate,
        )
        carried = (
            move.neighbourhood,
            phases.updated_stall_test(state, problem, iterate, residual, progress, tol),
        )
        neighbourhood, stall_test = lax.cond(
            restarts,
            lambda: (
                self._neighbourhood(problem, iterate, residual),
                phases.first_stall_test(problem, iterate, residual),
            ),
            lambda: carried,
        )
        watchdog = endgame.along_path(
            state.watchdog, problem, iterate, residual.largest, progress.distance
        )
        return State(
            progress,
            state.setup,
            phase,
            iterate,
            residual,
            neighbourhood,
            stall_test,
            ray,
            watchdog,
        )


@traced_once
def _observe(problem: PhaseProblem, iterate: Iterate) -> tuple[Residual, Progress]:
    model, point = problem.model, problem.to_user(iterate)
    at = model.evaluate(point.x)
    residual = problem.residual_at(iterate, at)
    if problem.is_affine and model.row_count > model.constraints:
        point = Point(model.clip(point.x), point.y)
        at = model.evaluate(point.x)
    return residual, _describe(problem, point, at)


@traced_once
def _describe(problem: PhaseProblem, point: Point, at: Evaluation) -> Progress:
    """The progress at a point in the user's units, where the model's evaluation is `at`."""
    scaling = problem.scaling
    nothing = no_proof(point).certificate
    progress = observe(problem.model, scaling, scaling.from_user(point), scaling.apply(at))
    return replace(
        progress, certificate=nothing, outgrown=progress.outgrown & (not problem.is_affine)
    )
