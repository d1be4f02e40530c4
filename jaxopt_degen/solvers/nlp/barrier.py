"""The interior-point method's steps within the global phase."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.model import Evaluation
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.nlp.barrier_function import barrier, damping_factor
from jaxopt_degen.solvers.nlp.barrier_system import FEW_ROWS, BarrierSystem, has_many_rows
from jaxopt_degen.solvers.nlp.dual_update import arrive
from jaxopt_degen.solvers.nlp.iterate import Iterate, centred, distance
from jaxopt_degen.solvers.nlp.line_search import Path
from jaxopt_degen.solvers.nlp.start import BOUND_PUSH
from jaxopt_degen.solvers.nlp.state import Proposal, State, StepParameters, Steps
from jaxopt_degen.trees import epsilon

# A cold start gives a row at least this much slack, relative to its value. More is safer on hard
# problems, and costs easy ones an iteration.
_FIRST_SLACK = 0.03

# IPOPT's first barrier parameter. In restoration it is relative to the penalty.
_FIRST_MU = 0.1

# The least fraction of the way to the boundary: IPOPT's value.
_LEAST_TAU = 0.99

# Restoration starts with bound multipliers of at most this, whatever they had grown to.
_MOST_RESTORING_MULTIPLIER = 1e3

# A lower gate would ask for a mu at which the barrier's steps are inaccurate.
_LEAST_GATE_SHARE = 1e-3


class BarrierSteps(Steps):
    margin = BOUND_PUSH

    def begin(self, problem: Scaled, x: Array, at: Evaluation) -> tuple[Iterate, StepParameters]:
        roomy = jnp.maximum(-at.rows, _FIRST_SLACK * jnp.maximum(1.0, jnp.abs(at.rows)))
        # Bounds a few roundoffs apart leave x on one of them.
        exact = jnp.maximum(-at.rows, epsilon(x) ** 2)
        slack = jnp.where(problem.paired, jnp.where(problem.model.is_bound, exact, roomy), 1.0)
        y = jnp.where(problem.paired, 1 / jnp.maximum(1.0, slack), 0.0)
        one = jnp.ones_like(at.objective)
        return Iterate(x, y, slack, at), StepParameters(_FIRST_MU * one, jnp.zeros_like(one), one)

    def resume(
        self, problem: Scaled, warm: Iterate, cold: Iterate
    ) -> tuple[Iterate, StepParameters]:
        room = distance(problem, warm)
        mu, one = room**2, jnp.ones_like(room)
        return centred(problem, warm, room), StepParameters(mu, jnp.zeros_like(mu), one)

    def gate_share(self, problem: Scaled) -> Array | float:
        if not has_many_rows(problem):
            return 1.0
        count = jnp.sum(problem.paired, dtype=problem.scaling.objective.dtype)
        return jnp.clip((FEW_ROWS / count) ** 2, _LEAST_GATE_SHARE, 1.0)

    def begin_restoration(
        self, problem: Scaled, iterate: Iterate, penalty: Array
    ) -> tuple[Iterate, Array]:
        rows, general = iterate.at.rows, ~problem.model.is_bound
        mu = _FIRST_MU * penalty
        # The slack that minimizes (row + slack)^2 / (2 penalty) - mu log(slack).
        root = jnp.sqrt(rows**2 + 4 * mu * penalty)
        best = jnp.where(rows > 0, 2 * mu * penalty / (root + rows), (root - rows) / 2)
        slack = jnp.where(problem.paired & general, best, iterate.slack)
        most = jnp.where(general, jnp.inf, jnp.minimum(iterate.y, _MOST_RESTORING_MULTIPLIER))
        free = jnp.where(problem.present, rows / penalty, 0.0)
        y = jnp.where(problem.paired, jnp.minimum(mu / slack, most), free)
        return replace(iterate, y=y, slack=slack), mu

    def propose(self, problem: Scaled, state: State, unit: Array, tol: Array) -> Proposal:
        step = BarrierSystem.factor(problem, state, unit)
        mu, direction = step.direction(tol)
        kind = jnp.where(state.restoration.on, StepKind.RESTORATION, StepKind.BARRIER)
        kind = jnp.where(unit, StepKind.STABILIZED, kind)
        if problem.model.row_count > problem.model.equalities:
            ambiguous, paper = step.is_ambiguous(direction), direction
            direction = lax.cond(ambiguous, lambda: step.on_active_set(paper), lambda: paper)
            kind = jnp.where(ambiguous, StepKind.ACTIVE_SET, kind)

        tau = jnp.clip(1 - mu, _LEAST_TAU, 1 - epsilon(mu) ** 0.5)
        longest, longest_dual = step.pairs.to_boundary(direction, tau)
        slope = -jnp.sum(
            direction.ds * (1 / step.pairs.slack) * damping_factor(state.iterate.slack)
        )
        return Proposal(
            Path(direction, longest, mu, barrier, slope, step.correction),
            step.system.hessian,
            step.shift,
            jnp.int32(kind),
            lambda found, at: arrive(step, found, at, direction.dy, mu, longest_dual),
        )
