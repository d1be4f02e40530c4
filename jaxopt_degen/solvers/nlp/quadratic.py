"""The steps of stabilized SQP within the global phase.

The stabilization makes every subproblem feasible, and `active_set` convexifies it only along the
active rows. So near a solution the Hessian is exact, and a step takes one factorization.
"""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.model import Evaluation, Model
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate, best_dual_length, tight_slack
from jaxopt_degen.solvers.nlp.line_search import Path, SearchResult
from jaxopt_degen.solvers.nlp.state import Proposal, State, StepParameters, Steps
from jaxopt_degen.solvers.papers.interior_point import CHI
from jaxopt_degen.trees import max_abs

# Away from a solution rows are stabilized by this share of the violation, up to a limit. A larger
# one lets the objective draw x away from the constraints.
_STABILIZATION = 0.1
_MOST_STABILIZATION = 0.05

# Bounds are this much stiffer than other rows, since x is clipped to them after the step.
_ON_BOUNDS = 1e-3

# A diagonal of this size bounds the step where no row does, as on a linear program.
_PROXIMITY = 1e-2

# In restoration the diagonal falls with the gradient of the violation, from at most this size.
_MOST_RESTORING_PROXIMITY = 0.3

# From a cold start, a round of the subproblem may add as little as one row to the active set.
_SPARE_ROUNDS = 20


def most_rounds(model: Model) -> int:
    """The limit on the factorizations of one subproblem."""
    return _SPARE_ROUNDS + model.x0.size


@dataclasses.dataclass(frozen=True)
class QuadraticSteps(Steps):
    stabilize: bool

    # Only enough to start where functions such as x log x are defined.
    margin = 0.01

    def begin(self, problem: Scaled, x: Array, at: Evaluation) -> tuple[Iterate, StepParameters]:
        zero = jnp.zeros_like(at.objective)
        iterate = Iterate(x, jnp.zeros_like(at.rows), tight_slack(problem, at.rows), at)
        return iterate, StepParameters(zero, zero, zero)

    def begin_restoration(
        self, problem: Scaled, iterate: Iterate, penalty: Array
    ) -> tuple[Iterate, Array]:
        y = violation(problem.model, iterate.at.rows) / penalty
        return replace(iterate, y=y), jnp.zeros_like(penalty)

    def propose(self, problem: Scaled, state: State, unit: Array, tol: Array) -> Proposal:
        iterate, restoring, paired = state.iterate, state.restoration.on, problem.paired
        at, zero = iterate.at, jnp.zeros_like(tol)
        subproblem = self._subproblem(problem, state, unit)
        distance = jnp.where(unit, state.least_distance, 0.0)
        last = active_set.solve(
            subproblem, problem.sizes, distance, most_rounds(problem.model), state.parameters.shift
        )
        dy = subproblem.multipliers(last.estimate) - iterate.y
        room = jnp.maximum(-at.rows - at.jacobian.times(last.dx), 0.0)
        direction = Direction(last.dx, dy, jnp.where(paired, room - iterate.slack, 0.0))

        def correction(error: Array) -> Direction:
            system, shift = subproblem.system(last.active), subproblem.base + last.shift
            factors = system.assemble().factor(shift)
            dx, dy = system.solve(factors, shift, jnp.zeros_like(iterate.x), -error, refinements=0)
            ds = jnp.where(paired & ~last.active, -at.jacobian.times(dx) - error, 0.0)
            return Direction(dx, dy, jnp.maximum(ds, -room))

        def arrive(found: SearchResult, there: Evaluation) -> tuple[Iterate, Array]:
            doubtful = ~unit & ((last.shift > 0) | ~found.accepted)
            length = jnp.where(doubtful, best_dual_length(there, iterate.y, dy), found.length)
            pull = violation(problem.model, there.rows) / state.restoration.penalty
            restored = jnp.where(problem.model.is_bound, iterate.y + dy, pull)
            y = jnp.where(restoring, restored, iterate.y + length * dy)
            return Iterate(found.x, y, tight_slack(problem, there.rows), there), found.length

        kind = jnp.where(restoring, StepKind.RESTORATION, StepKind.SQP)
        kind = jnp.int32(jnp.where(unit, StepKind.ACTIVE_SET, kind))
        path = Path(direction, jnp.ones_like(tol), zero, lambda _: zero, zero, correction)
        return Proposal(path, subproblem.hessian, last.shift, kind, arrive)

    def _subproblem(self, problem: Scaled, state: State, unit: Array) -> active_set.Subproblem:
        iterate, restoring, is_bound = state.iterate, state.restoration.on, problem.model.is_bound
        at, penalty = iterate.at, state.restoration.penalty
        violated = max_abs(violation(problem.model, at.rows))
        delta = jnp.minimum(_STABILIZATION * violated, _MOST_STABILIZATION)
        delta = jnp.where(unit, CHI * state.least_distance, delta) / iterate.dual_size
        delta = jnp.where(is_bound, _ON_BOUNDS * delta, delta) if self.stabilize else 0.0 * delta
        delta = jnp.where(restoring, jnp.where(is_bound, 0.0, penalty), delta)
        slope = jnp.minimum(
            _MOST_RESTORING_PROXIMITY, max_abs(at.jacobian.transpose_times(iterate.y))
        )
        subproblem = active_set.subproblem_at(
            problem, state.hessian(problem), at, iterate.point, delta
        )
        return replace(
            subproblem,
            at=replace(at, gradient=state.gradient),
            y=jnp.where(restoring & ~is_bound, 0.0, iterate.y),
            base=state.proximity(problem, _PROXIMITY, penalty * slope**2, unit),
        )
