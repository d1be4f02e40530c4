"""What the two path-following methods share: everything around the choice of a move."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt import optimality
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress, Solver
from jaxopt_degen.solvers.monotone import certificates, phases, start
from jaxopt_degen.solvers.monotone.direction import Linearization, linearize
from jaxopt_degen.solvers.monotone.finish import Finish, unit_step
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, Phase, PhaseProblem, Residual
from jaxopt_degen.solvers.monotone.state import (
    Move,
    Neighbourhood,
    Proof,
    Setup,
    State,
    no_proof,
)
from jaxopt_degen.status import PROMISE, RUNNING, Status
from jaxopt_degen.trees import all_finite, epsilon, select

# A warm start is used if it is within this distance of a solution, in the solver's units.
_WARM_DISTANCE = 1.0

# A warm start within this many times tol is returned as it is, since an earlier solve may have
# ended there.
_WARM_LEEWAY = 10.0

# The natural residual is pursued down to eps to this power, however small tol is.
_RESOLUTION_EXPONENT = 0.75

# Certificates are looked for only after a step shorter than this, or one that did not gain.
_SUSPICIOUS_LENGTH = 0.1


class PathFollowing(Solver):
    """A method supplies its start, its first neighbourhood, and its choice of move."""

    accelerate: bool
    _default_max_iter: ClassVar[int] = 500

    @abc.abstractmethod
    def _neighbourhood(
        self, problem: PhaseProblem, iterate: Iterate, residual: Residual
    ) -> Neighbourhood:
        """The neighbourhood of a phase that starts at `iterate`."""

    @abc.abstractmethod
    def _move(self, newton: Linearization, neighbourhood: Neighbourhood) -> Move:
        """A fast step if one is acceptable, and a safe one otherwise."""

    def _damping(self, state: State) -> Array | float:
        """A term for the Hessian's diagonal that shortens the Newton direction."""
        return 0.0

    def _first_state(
        self,
        problem: PhaseProblem,
        setup: Setup,
        cold: Callable[[], Iterate],
        warm_start: Point | None,
        tol: Array,
    ) -> State:
        """The state at the warm start if that is near a solution, and at `cold()` otherwise."""
        model = problem.model
        if warm_start is None:
            iterate = cold()
            residual, progress = _observe(problem, iterate)
        else:
            point = Point(model.clip(warm_start.x), jnp.where(problem.present, warm_start.y, 0.0))
            at = model.evaluate(point.x)
            given, distance = (
                _describe(problem, point, at),
                start.natural_residual(problem, point.y, at),
            )
            warm = jnp.isfinite(given.error) & (distance <= _WARM_DISTANCE)
            iterate = lax.cond(warm, lambda: start.recentred(problem, point, at, distance), cold)
            problem = replace(problem, phase=jnp.where(warm, jnp.int32(Phase.WARM), problem.phase))
            residual, progress = _observe(problem, iterate)
            # The loop calls an acceptable point solved, whatever the reason for stopping.
            settled = jnp.maximum(given.error, given.distance) <= _WARM_LEEWAY * tol
            given = replace(
                given, verdict=jnp.where(settled, jnp.int32(Status.STALLED), given.verdict)
            )
            progress = select(jnp.isfinite(given.error), given, progress)
        return State(
            progress=_deny_unless(setup.convex, progress, tol),
            setup=setup,
            phase=problem.phase,
            iterate=iterate,
            residual=residual,
            neighbourhood=self._neighbourhood(problem, iterate, residual),
            stall_test=phases.first_stall_test(problem, iterate, residual),
            ray=no_proof(iterate),
            finish=Finish.start((problem.phase == Phase.WARM) & self.accelerate, progress.distance),
        )

    def _step(self, model: Model, state: State, tol: Array) -> State:
        if not self.accelerate or model.row_count == model.equalities:
            return self._follow(model, state, tol)

        def finishing() -> tuple[Progress, Finish]:
            problem, point = state.problem(model), state.progress.point
            at = model.evaluate(point.x)
            point = unit_step(problem, point, at, start.natural_residual(problem, point.y, at))
            progress = _describe(problem, point, model.evaluate(point.x))
            finish = state.finish.after_step(progress.distance)
            kind = jnp.int32(jnp.where(finish.on, StepKind.ACTIVE_SET, StepKind.REJECTED))
            progress = select(jnp.isfinite(progress.error), progress, state.progress)
            progress = replace(progress, kind=kind, step_length=jnp.ones_like(tol))
            return _deny_unless(state.setup.convex, progress, tol), finish

        # Two conditions with nothing on their other side, so that a batch skips whichever it can.
        followed = lax.cond(state.finish.on, lambda: state, lambda: self._follow(model, state, tol))
        kept = followed.progress, followed.finish
        progress, finish = lax.cond(state.finish.on, finishing, lambda: kept)
        return replace(followed, progress=progress, finish=finish)

    def _follow(self, model: Model, state: State, tol: Array) -> State:
        problem = state.problem(model)
        at = model.evaluate(problem.to_user(state.iterate).x)
        damping, dual_factor, boosted = (
            self._damping(state),
            state.stall_test.dual_factor,
            state.stall_test.boosted,
        )
        # A certificate has to be as exact as it can be, whatever tol is.
        auxiliary = problem.finding_ray | problem.restoring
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
            violation = optimality.violation(model, model.values(state.progress.point.x)[1])
            feasible = jnp.all(jnp.abs(violation) <= tol)
            phase, verdict = phases.decide(
                problem, state.stall_test, stalled, feasible, farkas.holds, ray.holds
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

        suspicious = stalled | (state.stall_test.idle > 0) | (move.length < _SUSPICIOUS_LENGTH)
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
        progress = _deny_unless(state.setup.convex, progress, tol)
        finish = state.finish.along_path(problem, iterate, residual.largest, progress.distance)
        return State(
            progress, state.setup, phase, iterate, residual, neighbourhood, stall_test, ray, finish
        )


def _observe(problem: PhaseProblem, iterate: Iterate) -> tuple[Residual, Progress]:
    model, point = problem.model, problem.to_user(iterate)
    at = model.evaluate(point.x)
    residual = problem.residual_at(iterate, at)
    if problem.is_affine and model.row_count > model.constraints:
        point = Point(model.clip(point.x), point.y)
        at = model.evaluate(point.x)
    return residual, _describe(problem, point, at)


def _describe(problem: PhaseProblem, point: Point, at: Evaluation) -> Progress:
    """The progress at a point in the user's units, where the model's evaluation is `at`."""
    model = problem.model
    error = optimality.error(model, at, point)
    # Without strict complementarity the error falls like the square of the distance in x.
    resolution = epsilon(error) ** _RESOLUTION_EXPONENT
    distance = jnp.maximum(start.natural_residual(problem, point.y, at) - resolution, 0.0)
    if isinstance(model, AffineModel) and model.is_minimization:
        # Duality bounds the error in the value by the products' sum, not by the largest of them.
        slackness = jnp.sum(jnp.where(problem.paired, point.y * at.rows, 0.0))
        error = jnp.fmax(error, jnp.abs(slackness) / jnp.maximum(1.0, jnp.abs(at.objective)))
        distance = jnp.maximum(distance, jnp.abs(model.duality_gap(point)) / PROMISE)
    return Progress(
        point=point,
        value=at.objective,
        error=error,
        distance=distance,
        verdict=jnp.int32(RUNNING),
        kind=jnp.int32(StepKind.NONE),
        step_length=jnp.zeros_like(error),
        certificate=no_proof(point).certificate,
    )


def _deny_unless(convex: Array, progress: Progress, tol: Array) -> Progress:
    """Stop short of success at a stationary point that need not be a minimum."""
    ending = (progress.verdict == Status.STALLED) | (progress.error <= PROMISE * tol)
    verdict = jnp.where(~convex & ending, jnp.int32(Status.INVALID), progress.verdict)
    return replace(progress, verdict=verdict)
