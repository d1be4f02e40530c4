"""The factored Newton system of an interior-point step, and the directions that it gives.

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
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.nlp import restoration
from jaxopt_degen.solvers.nlp.barrier_function import damping_factor, next_mu
from jaxopt_degen.solvers.nlp.iterate import Direction, infeasibility
from jaxopt_degen.solvers.nlp.primal_dual import newton_system
from jaxopt_degen.solvers.nlp.state import State
from jaxopt_degen.solvers.papers.interior_point import CHI, Floored
from jaxopt_degen.solvers.safeguards.inertia import correct_inertia
from jaxopt_degen.trees import epsilon, max_abs, select

# To bring the distance below the watchdog's gate, mu may fall this much further than `tol` asks.
_BELOW_TOL = 1e-6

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

# With strict complementarity the paper's step leaves min(slack, y) at O(distance^2), and without
# it at half of what it was. These two limits, a power and a share, tell the cases apart.
_AMBIGUOUS_POWER = 1.5
_AMBIGUOUS_SHARE = 0.2

# With more rows than this, some block every step and some are in doubt at any distance. A corrector
# then pays for its solve, the barrier goes on for longer, and the active set takes more rounds.
FEW_ROWS = 300
_MOST_ROUNDS = 30

# After a shift of less than this, rows are stabilized by at least eps to this power.
_SLIGHT_SHIFT = 0.1
_FLAT_EXPONENT = 0.55

# A step that is shorter than this is corrected, for the products at this multiple of its length.
_BLOCKED = 0.9
_CORRECTOR_REACH = 2.0


def has_many_rows(problem: Scaled) -> bool:
    return problem.model.row_count - problem.model.equalities > FEW_ROWS


def _against_roundoff(problem: Scaled, state: State) -> Array | float:
    """The least stabilization, once a shift has been needed that roundoff may have caused.

    Eliminating a row leaves an error of `eps / delta` in the curvature of flat directions.
    """
    if not has_many_rows(problem):
        return 0.0
    shift = state.parameters.shift
    return jnp.where((shift > 0) & (shift < _SLIGHT_SHIFT), epsilon(shift) ** _FLAT_EXPONENT, 0.0)


@dataclasses.dataclass(frozen=True)
class BarrierSystem:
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
    def factor(cls, problem: Scaled, state: State, unit: Array) -> "BarrierSystem":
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
        if has_many_rows(problem):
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
        mu = jnp.where(
            self.unit, 0.0, jnp.maximum(next_mu(self.problem, self.state, error), wanted / 100)
        )
        centring = mu * damping_factor(iterate.slack) - iterate.slack * iterate.y
        newton = self.pairs.solve(
            self.system, self.factors, self.base + self.shift, stationarity, residuals, centring
        )
        if not has_many_rows(self.problem):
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
        products = jnp.minimum(1.0, _CORRECTOR_REACH * longest) * newton.ds * newton.dy
        nothing = jnp.zeros_like(newton.dx), jnp.zeros_like(newton.dy)
        corrector = self.pairs.solve(
            self.system, self.factors, self.base + self.shift, *nothing, -products, refinements=0
        )
        corrected = jax.tree.map(jnp.add, newton, corrector)
        return select(self._longest(corrected) > longest, corrected, newton)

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
        if has_many_rows(self.problem):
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
