"""The interior-point method's steps within the global phase.

One factorization serves every mode. The modes differ only in the diagonal and the right-hand side:

| mode        | floor          | target of `slack * y` | stabilization of the rows     |
|-------------|----------------|-----------------------|-------------------------------|
| line search | none           | `mu`                  | the infeasibility, or `mu`    |
| restoration | none           | `mu`                  | the penalty                   |
| endgame     | `chi distance` | 0                     | the floor, on the equalities  |
"""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Factors
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.model import Evaluation
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.nlp import restoration
from jaxopt_degen.solvers.nlp.iterate import (
    Direction,
    Iterate,
    best_dual_length,
    centred,
    distance,
    infeasibility,
)
from jaxopt_degen.solvers.nlp.line_search import Path, SearchResult, reset_slack
from jaxopt_degen.solvers.nlp.logarithms import sum_of_logarithms
from jaxopt_degen.solvers.nlp.primal_dual import newton_system
from jaxopt_degen.solvers.nlp.state import Proposal, State, StepParameters, Steps
from jaxopt_degen.solvers.papers.interior_point import CHI, Floored
from jaxopt_degen.solvers.safeguards.inertia import correct_inertia
from jaxopt_degen.trees import epsilon, max_abs, select

# A cold start gives a row at least this much slack, relative to its value. More is safer on hard
# problems, and costs easy ones an iteration.
_FIRST_SLACK = 0.03

# IPOPT's first barrier parameter. In restoration it is relative to the penalty.
_FIRST_MU = 0.1

# mu is sigma times the mean of slack * y. After a full step sigma is in the first range, falling
# with that mean so that convergence is superlinear; after a short one it rises to the last value.
_LEAST_SIGMA, _USUAL_SIGMA, _MOST_SIGMA = 0.01, 0.1, 0.8

# mu stays above this share of the other residuals, or the iterates would stick to the boundary.
# It may always fall by the second factor, since a barrier problem need not have a solution.
_MU_PER_RESIDUAL = 1e-2
_SLOWEST_MU = 0.8

# For the sake of the gate, mu may fall this much further than `tol` asks.
_BELOW_TOL = 1e-6

# Multipliers that diverge must not drag mu after them.
_MOST_MU = 1e3

# The barrier is log(1/slack + this). Unlike -log(slack) it stops pulling slacks towards infinity.
_DAMPING = 1e-5

# Rows are stabilized by this share of the infeasibility or of mu. Without mu, rows that leave no
# interior would squeeze their slacks faster than mu falls, and their multipliers would diverge.
# Inequalities take much of it. On equalities much would let the objective draw x far away.
_STABILIZATION = 0.1
_MOST_ON_INEQUALITIES = 0.1

# That is eps to this power: 1e-5 in float64. Any less, and float32 could not take the part of size
# 1/delta out of a step of the multipliers again.
_ON_EQUALITIES_EXPONENT = 0.32

# A diagonal of this size bounds the step along directions with no curvature.
_PROXIMITY = 1e-3

# The least fraction of the way to the boundary, and how far slack * y may stray from mu: IPOPT's.
_LEAST_TAU = 0.99
_CENTRALITY = 1e10

# While x is held back, the multipliers change by at most this many times their size in a step.
_DUAL_GROWTH = 3.0

# Restoration starts with bound multipliers of at most this, whatever they had grown to.
_MOST_RESTORING_MULTIPLIER = 1e3

# The linearized equalities are inconsistent if the step leaves this share of the infeasibility.
_INCONSISTENT = 1e-3

# With strict complementarity the paper's step leaves min(slack, y) at O(distance^2), and without
# it at half of what it was. These two limits, a power and a share, tell the cases apart.
_AMBIGUOUS_POWER = 1.5
_AMBIGUOUS_SHARE = 0.2

# With more rows than this, some block every step and some are in doubt at any distance. A corrector
# then pays for its solve, the barrier goes on for longer, and the active set takes more rounds.
_FEW_ROWS = 300
_MOST_ROUNDS = 30

# A lower gate would ask for a mu at which the barrier's steps are inaccurate.
_LEAST_GATE_SHARE = 1e-3

# After a shift of less than this, rows are stabilized by at least eps to this power.
_SLIGHT_SHIFT = 0.1
_FLAT_EXPONENT = 0.55

# A step that is shorter than this is corrected, for the products at this multiple of its length.
_BLOCKED = 0.9
_AMBITION = 2.0


class BarrierSteps(Steps):
    # Ten times IPOPT's, which takes fewer iterations from starts on or outside the bounds.
    margin = 0.1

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
        if not _has_many_rows(problem):
            return 1.0
        count = jnp.sum(problem.paired, dtype=problem.scaling.objective.dtype)
        return jnp.clip((_FEW_ROWS / count) ** 2, _LEAST_GATE_SHARE, 1.0)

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
        step = _Step.factor(problem, state, unit)
        mu, direction = step.direction(tol)
        kind = jnp.where(state.restoration.on, StepKind.RESTORATION, StepKind.BARRIER)
        kind = jnp.where(unit, StepKind.STABILIZED, kind)
        if problem.model.row_count > problem.model.equalities:
            ambiguous, paper = step.is_ambiguous(direction), direction
            direction = lax.cond(ambiguous, lambda: step.on_active_set(paper), lambda: paper)
            kind = jnp.where(ambiguous, StepKind.ACTIVE_SET, kind)

        tau = jnp.clip(1 - mu, _LEAST_TAU, 1 - epsilon(mu) ** 0.5)
        longest, longest_dual = step.pairs.to_boundary(direction, tau)
        slope = -jnp.sum(direction.ds * (1 / step.pairs.slack) * _fading(state.iterate.slack))
        return Proposal(
            Path(direction, longest, mu, _barrier, slope, step.correction),
            step.system.hessian,
            step.shift,
            jnp.int32(kind),
            lambda found, at: step.arrive(found, at, direction.dy, mu, longest_dual),
        )


def _has_many_rows(problem: Scaled) -> bool:
    return problem.model.row_count - problem.model.equalities > _FEW_ROWS


def _against_roundoff(problem: Scaled, state: State) -> Array | float:
    """The least stabilization, once a shift has been needed that roundoff may have caused.

    Eliminating a row leaves an error of `eps / delta` in the curvature of flat directions.
    """
    if not _has_many_rows(problem):
        return 0.0
    shift = state.parameters.shift
    return jnp.where((shift > 0) & (shift < _SLIGHT_SHIFT), epsilon(shift) ** _FLAT_EXPONENT, 0.0)


def _barrier(slack: Array) -> Array:
    return sum_of_logarithms(_DAMPING + 1 / slack)


def _fading(slack: Array) -> Array:
    """The barrier's slope, as a share of that of `-log(slack)`."""
    return 1 / (1 + _DAMPING * slack)


@dataclasses.dataclass(frozen=True)
class _Step:
    """The factored Newton system at one iterate, and all that is solved with it.

    Attributes:
        residuals: Those of the equalities and of `row + slack = 0`.
        delta: The stabilization of each row.
        base, shift: What is added to the Hessian: always, and to make it positive definite.
    """

    problem: Scaled
    state: State
    unit: Array
    residuals: Array
    delta: Array
    pairs: Floored
    system: NewtonSystem
    factors: Factors
    base: Array
    shift: Array

    @classmethod
    def factor(cls, problem: Scaled, state: State, unit: Array) -> "_Step":
        iterate, distance, paired = state.iterate, state.least_distance, problem.paired
        residuals = infeasibility(problem, iterate.at.rows, iterate.slack)
        floor = jnp.where(unit, CHI * distance, 0.0)
        most = jnp.where(
            paired,
            _MOST_ON_INEQUALITIES,
            jnp.full_like(residuals, epsilon(residuals) ** _ON_EQUALITIES_EXPONENT),
        )
        searching = jnp.minimum(
            _STABILIZATION * jnp.maximum(max_abs(residuals), state.parameters.mu), most
        )
        # A row that has the room its slack claims is not squeezed, and would only be held back.
        searching *= jnp.where(paired, jnp.clip(residuals / iterate.slack, 0.0, 1.0), 1.0)
        delta = (
            jnp.where(
                unit,
                jnp.where(paired, 0.0, floor * problem.sizes.rows / problem.sizes.y),
                searching,
            )
            / iterate.dual_size
        )
        delta = jnp.maximum(delta, _against_roundoff(problem, state))
        delta = jnp.where(state.restoration.on, state.restoration.penalty, delta)
        pairs = Floored.of(problem, iterate, floor)
        system = newton_system(problem, iterate, state.hessian(problem), pairs, delta)
        base = state.proximity(problem, _PROXIMITY, state.parameters.mu, unit)
        if _has_many_rows(problem):
            # One row that is off the central path must not hold back all flat directions.
            share = jnp.sqrt(state.parameters.mu) / jnp.minimum(1.0, state.progress.distance)
            base *= jnp.where(state.restoration.on, 1.0, jnp.fmin(1.0, share))
        factors, shift = correct_inertia(
            system.assemble(),
            base,
            state.parameters.shift,
            constrained=problem.model.constraints > 0,
        )
        return cls(problem, state, unit, residuals, delta, pairs, system, factors, base, shift)

    def direction(self, tol: Array) -> tuple[Array, Direction]:
        """The barrier parameter, and the Newton direction for it."""
        iterate, penalty = self.state.iterate, self.state.restoration.penalty
        stationarity = self.state.gradient + iterate.at.jacobian.transpose_times(iterate.y)
        # Restoration centres the multipliers at 0, where the other modes centre them at y.
        residuals = self.residuals - jnp.where(
            self.problem.model.is_bound, 0.0, penalty * iterate.y
        )
        error = jnp.maximum(max_abs(stationarity) / iterate.dual_size, max_abs(residuals))
        left = max_abs(self.residuals) ** 2 / penalty
        sizes = self.problem.sizes
        # A weakly active row keeps the distance at the root of mu, which has to pass the gate.
        wanted = jnp.clip(self.state.watchdog.gate**2, _BELOW_TOL * tol, tol)
        wanted *= jnp.min(sizes.rows * sizes.y, initial=1.0)
        wanted = jnp.where(self.state.restoration.on, restoration.flat(tol) * left, wanted)
        mu = jnp.where(self.unit, 0.0, jnp.maximum(self._next_mu(error), wanted / 100))
        centring = mu * _fading(iterate.slack) - iterate.slack * iterate.y
        newton = self.pairs.solve(
            self.system, self.factors, self.base + self.shift, stationarity, residuals, centring
        )
        if not _has_many_rows(self.problem):
            return mu, newton
        # With a shift the direction is not Newton's, and its products predict nothing.
        searching = ~self.unit & ~self.state.restoration.on & (self.shift == 0)
        blocked = searching & (self._longest(newton) < _BLOCKED)
        return mu, lax.cond(blocked, lambda: self._corrected(newton), lambda: newton)

    def _longest(self, direction: Direction) -> Array:
        """The step, at most 1, at which a slack or a multiplier reaches 0."""
        return jnp.minimum(*self.pairs.to_boundary(direction, jnp.ones_like(self.shift)))

    def _corrected(self, newton: Direction) -> Direction:
        """With Mehrotra's corrector for the products `ds dy`, if that allows a longer step."""
        longest = self._longest(newton)
        products = jnp.minimum(1.0, _AMBITION * longest) * newton.ds * newton.dy
        nothing = jnp.zeros_like(newton.dx), jnp.zeros_like(newton.dy)
        corrector = self.pairs.solve(
            self.system, self.factors, self.base + self.shift, *nothing, -products, refinements=0
        )
        corrected = jax.tree.map(jnp.add, newton, corrector)
        return select(self._longest(corrected) > longest, corrected, newton)

    def _next_mu(self, error: Array) -> Array:
        iterate, parameters, paired = self.state.iterate, self.state.parameters, self.problem.paired
        count = jnp.maximum(1, jnp.sum(paired, dtype=error.dtype))
        mean = jnp.sum(jnp.where(paired, iterate.slack * iterate.y, 0.0)) / count
        after_full_step = jnp.clip(jnp.sqrt(mean), _LEAST_SIGMA, _USUAL_SIGMA)
        sigma = jnp.clip((1 - parameters.length) ** 2, after_full_step, _MOST_SIGMA)
        least = jnp.minimum(_MU_PER_RESIDUAL * error, _SLOWEST_MU * parameters.mu)
        return jnp.clip(sigma * mean, least, _MOST_MU)

    def correction(self, error: Array) -> Direction:
        """The direction that cancels an error in the rows and changes no other condition."""
        nothing = jnp.zeros_like(self.state.iterate.x)
        return self.pairs.solve(
            self.system, self.factors, self.base + self.shift, nothing, error, refinements=0
        )

    def is_ambiguous(self, paper: Direction) -> Array:
        """Whether the paper's step leaves it open which rows are active.

        The first unit step is exempt. It is often this far off on a regular problem, and in a batch
        every lane pays for the rounds of any one.
        """
        distance = self.state.least_distance
        pairs = jnp.minimum(*self._pairs_after(paper))
        limit = jnp.minimum(distance**_AMBIGUOUS_POWER, _AMBIGUOUS_SHARE * distance)
        return self.state.watchdog.on & (
            max_abs(jnp.where(self.problem.paired, pairs, 0.0)) > limit
        )

    def _pairs_after(self, direction: Direction) -> tuple[Array, Array]:
        """The slacks and the multipliers after a unit step, over their sizes."""
        iterate, sizes = self.state.iterate, self.problem.sizes
        return (iterate.slack + direction.ds) / sizes.rows, (iterate.y + direction.dy) / sizes.y

    def on_active_set(self, paper: Direction) -> Direction:
        """The step of `active_set` in place of the paper's. A unit step resets the slacks."""
        iterate, distance = self.state.iterate, self.state.least_distance
        delta = CHI * distance / iterate.dual_size
        delta = jnp.maximum(delta, _against_roundoff(self.problem, self.state))
        subproblem = active_set.subproblem_at(
            self.problem, self.system.hessian, iterate.at, iterate.point, delta
        )
        rounds = active_set.LOCAL_ROUNDS
        if _has_many_rows(self.problem):
            # Without the rows that are left out, some direction is likely to have no curvature.
            subproblem, rounds = replace(subproblem, base=CHI * distance), _MOST_ROUNDS
        guess = ~self.problem.paired | jnp.less(*self._pairs_after(paper))
        last = active_set.solve(
            subproblem,
            self.problem.sizes,
            distance,
            rounds,
            self.state.parameters.shift,
            guess=guess,
        )
        return Direction(last.dx, subproblem.multipliers(last.estimate) - iterate.y, paper.ds)

    def arrive(
        self, found: SearchResult, at: Evaluation, dy: Array, mu: Array, longest_dual: Array
    ) -> tuple[Iterate, Array]:
        """The multipliers and slacks that go with the point that the line search found."""
        iterate, paired = self.state.iterate, self.problem.paired
        slack = reset_slack(self.problem, found.slack, at.rows, self.state.restoration.on)
        allowed = jnp.maximum(found.length, _DUAL_GROWTH * iterate.dual_size / max_abs(dy))
        length = jnp.minimum(longest_dual, allowed)
        central = jnp.clip(
            iterate.y + length * dy, mu / slack / _CENTRALITY, mu / slack * _CENTRALITY
        )
        y = jnp.where(
            paired, jnp.where(self.unit, jnp.maximum(iterate.y + dy, 0.0), central), iterate.y
        )
        y = y + self._equalities_step(found, at, y, jnp.where(paired, 0.0, dy))
        return Iterate(found.x, y, slack, at), jnp.minimum(found.length, length)

    def _equalities_step(self, found: SearchResult, at: Evaluation, y: Array, dy: Array) -> Array:
        """The change of the equalities' multipliers, guarded against the two ways they blow up."""
        if not self.problem.model.equalities:
            return found.length * dy
        searching = ~self.unit & ~self.state.restoration.on
        unmet = jnp.where(self.problem.model.is_bound, 0.0, self.delta * dy)

        def trimmed() -> Array:
            # Dependent rows linearize to inconsistent ones. Then dy has a part of size 1/delta in
            # the null space of J', which this solve finds. Only a moderate part is kept.
            null = jnp.where(self.problem.paired, 0.0, self.correction(-unmet).dy)
            return dy + null * jnp.maximum(0.0, 1 - self.state.iterate.dual_size / max_abs(null))

        inconsistent = max_abs(unmet) > _INCONSISTENT * max_abs(self.residuals)
        step = lax.cond(searching & inconsistent, trimmed, lambda: dy)
        shifted = searching & (self.shift > 0)
        return step * lax.cond(shifted, lambda: best_dual_length(at, y, step), lambda: found.length)
