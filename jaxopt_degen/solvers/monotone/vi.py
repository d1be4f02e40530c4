"""`VIPathFollowing`: the method of Ralph and Wright, accelerated by corrected steps."""

from dataclasses import replace
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import GRADIENT, unit_scaling
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.problems.vi import VI
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.monotone import correctors, start
from jaxopt_degen.solvers.monotone.base import PathFollowing
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.line_search import Trial, backtrack
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, Phase, PhaseProblem, Residual
from jaxopt_degen.solvers.monotone.state import Move, Setup, State
from jaxopt_degen.solvers.monotone.step_length import next_gamma
from jaxopt_degen.solvers.nlp.line_search import MAX_STEP
from jaxopt_degen.solvers.nlp.start import BOUND_PUSH, initial_points, inside
from jaxopt_degen.solvers.papers import vi_path_following as paper
from jaxopt_degen.solvers.papers.lcp_path_following import within_neighbourhood
from jaxopt_degen.solvers.papers.vi_path_following import (
    BETA_MARGIN,
    GAMMA_BAR,
    GAMMA_MAX,
    GAMMA_MIN,
    USEFUL_LENGTH,
)
from jaxopt_degen.trees import max_abs, record, static

# A corrected step is halved, down to this length, before the paper's safe step replaces it.
_SHORTEST_CORRECTED = 1e-9

# So many corrected steps in a phase need only cut the residual. They let mu grow back when it has
# run ahead, where (16) would allow only short steps. A finite number of them harms no proof.
_NONMONOTONE_STEPS = 100

# The residual is expected to fall as it did in the last step, and by at least this factor.
_EXPECTED_CONTRACTION = 0.3

# In one corrected step mu falls below its linear prediction by at most the first factor, and
# counts as having fallen by at most the second when the residual is compared with it.
_MOST_LEAD = 10.0
_MOST_CUT = 1e3

# Absorbing the residual moves the products, so a corrected line keeps this factor above GAMMA_MIN.
_CLEARANCE = 10.0


@record
class Neighbourhood(paper.Neighbourhood):
    """
    Attributes:
        balance: The ratio of the residual to mu that corrected steps aim not to exceed.
        last_residual: The residual's size one step ago.
        nonmonotone_steps: How many more corrected steps may be taken that do not meet (16).
    """

    balance: Array
    last_residual: Array
    nonmonotone_steps: Array


@record
class VIPathFollowing(PathFollowing):
    """Ralph and Wright's path-following method for a monotone `VI` or a convex `NLP`.

    Each iteration factors once. It takes a fast step, towards the solution itself, if that cuts the
    complementarity gap enough, and otherwise a safe one towards the central path. It converges from
    any start, and superlinearly even where the multipliers are not unique. With no inequality or
    bound it is Newton's method with a line search on the residual.

    Args:
        accelerate: Scale the functions, and try Mehrotra's corrected direction before the paper's
            safe step. Without it the iterates are exactly the paper's.

    Raises:
        TypeError: The solve raises it if the problem is not a `VI` or an `NLP`.

    Example:
        >>> problem = jd.NLP(lambda x: x.sum(), jnp.zeros(2), ineq=lambda x: x @ x - 2)
        >>> print(jd.solve(problem, jd.VIPathFollowing()).x.round(3))
        [-1. -1.]
    """

    accelerate: bool = static(default=True)

    _takes = (VI, NLP)
    _paper: ClassVar[ModuleType] = paper

    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> State:
        scaled, x, *_ = initial_points(model, reference, hessian, warm_start, BOUND_PUSH)
        x, scaling = scaled.scaling.columns * x, scaled.scaling
        if not self.accelerate:
            x, scaling = model.x0, unit_scaling(model)
        pairs = jnp.sum(scaled.paired, dtype=x.dtype)
        problem = PhaseProblem(model, scaling, scaled.paired, pairs, jnp.int32(Phase.COLD))
        cold = self._plain_start(problem, x)
        setup = Setup(scaling, problem.paired, pairs, cold, convex=jnp.bool_(True))
        return self._first_state(problem, setup, lambda: cold, warm_start)

    def _plain_start(self, problem: PhaseProblem, x: Array) -> Iterate:
        model, scaling = problem.model, problem.scaling
        x = inside(model, x, scaling.columns * scaling.sizes.x, BOUND_PUSH)
        rows, ones = model.values(x)[1], problem.paired.astype(x.dtype)
        cold = Iterate(x, ones, ones)
        if self.accelerate:
            violation = max_abs(
                jnp.where(problem.paired, jnp.maximum(problem.rows(rows), 0.0), 0.0)
            )
            cold = start.plain_start(
                problem, x, rows, jnp.sqrt(GRADIENT * jnp.maximum(1.0, violation))
            )
        return start.with_true_bounds(problem, cold, rows)

    def _neighbourhood(
        self, problem: PhaseProblem, iterate: Iterate, residual: Residual
    ) -> Neighbourhood:
        mu, size = problem.gap(iterate), residual.larger_norm
        unit = jnp.where(mu > 0, mu, 1.0)
        # The floor keeps a start that happens to be feasible from having to stay so exactly.
        balance = jnp.maximum(size, jnp.sqrt(unit)) / unit
        return Neighbourhood(
            gamma=jnp.full_like(mu, GAMMA_MAX),
            beta=BETA_MARGIN * balance,
            allowance=jnp.ones_like(mu),
            balance=BETA_MARGIN * jnp.maximum(balance, 1.0),
            last_residual=jnp.full_like(mu, jnp.inf),
            # The last attempt is the one that the proofs cover from its first step.
            nonmonotone_steps=jnp.where(
                problem.phase == Phase.RETRY, 0, jnp.int32(_NONMONOTONE_STEPS)
            ),
        )

    def _damping(self, state: State) -> Array | float:
        # A monotone operator damped in this way has a step of at most MAX_STEP times the size of x.
        # The term vanishes with the residual, so it costs no order of convergence.
        if not self.accelerate:
            return 0.0
        return max_abs(state.residual.dual) / (
            MAX_STEP * jnp.maximum(1.0, max_abs(state.iterate.x))
        )

    def _corrected_step(self, newton: Linearization, old: Neighbourhood) -> tuple[Move, Array]:
        """Backtrack along Mehrotra's direction."""
        problem, iterate = newton.problem, newton.iterate
        mu, size = problem.gap(iterate), newton.residual.larger_norm
        # Curvature keeps the residual from falling as predicted, and mu must not leave it behind.
        contraction = size / jnp.where(old.last_residual > 0, old.last_residual, jnp.inf)
        expected = size * jnp.minimum(contraction, _EXPECTED_CONTRACTION)
        direction, _ = correctors.predictor_corrector(newton, expected / old.balance)
        gamma = next_gamma(problem, iterate, _CLEARANCE * GAMMA_MIN, GAMMA_BAR)
        first, _ = within_neighbourhood(
            problem, iterate, direction, gamma, jnp.full_like(mu, 1 / _MOST_LEAD)
        )
        widest = replace(old, gamma=jnp.full_like(mu, GAMMA_MIN))

        def is_useful(trial: Trial) -> Array:
            return paper.is_safe(trial, mu, widest) & (trial.length >= USEFUL_LENGTH)

        def accepts(trial: Trial) -> Array:
            # A residual may be large beside the new mu if it is falling quadratically too.
            limit = old.balance * _MOST_CUT * trial.gap
            balanced = trial.residual <= jnp.minimum(old.balance * mu, limit)
            falls = trial.descends & (trial.residual**2 <= size * limit)
            gains = jnp.where(problem.pairs > 0, balanced | falls, trial.descends)
            centred = trial.least_product >= GAMMA_MIN * trial.gap
            return jnp.where(old.nonmonotone_steps > 0, centred & gains, is_useful(trial))

        trial = backtrack(newton, direction, accepts, first, 0.5, _SHORTEST_CORRECTED, absorb=True)
        unit = jnp.where(trial.gap > 0, trial.gap, 1.0)
        needed = BETA_MARGIN * trial.residual / unit
        new = replace(
            old,
            gamma=jnp.minimum(gamma, trial.least_product / unit),
            beta=jnp.where(is_useful(trial), old.beta, jnp.maximum(old.beta, needed)),
            last_residual=size,
            nonmonotone_steps=old.nonmonotone_steps - jnp.int32(~is_useful(trial)),
        )
        kind = jnp.where(
            paper.is_fast(newton, trial), jnp.int32(StepKind.FAST), jnp.int32(StepKind.SAFE)
        )
        return Move(direction, trial.length, kind, new, trial.end), trial.length > 0
