"""`LCPPathFollowing`: the method of Wright, accelerated by corrected steps."""

from dataclasses import replace
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.problems.lcp import LCP
from jaxopt_degen.problems.qp import LP, QP
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.monotone import correctors, start
from jaxopt_degen.solvers.monotone.base import PathFollowing
from jaxopt_degen.solvers.monotone.convexity import is_convex
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.equilibration import equilibrate
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem, Residual
from jaxopt_degen.solvers.monotone.state import Move, Setup, State
from jaxopt_degen.solvers.monotone.step_length import next_gamma
from jaxopt_degen.solvers.papers import lcp_path_following as paper
from jaxopt_degen.solvers.papers.lcp_path_following import (
    GAMMA_BAR,
    GAMMA_MAX,
    GAMMA_MIN,
    RHO,
    SIGMA,
)
from jaxopt_degen.trees import record, static

# The accelerated method lets mu run ahead of the residual by this factor over a whole solve. It is
# the constant of (9), which is all that the proofs take from (7a).
_LEAD = 1e4

# A corrected step that is this long, and cuts mu by this share of its length, makes the progress
# that the proofs need.
_USEFUL_LENGTH = 0.1
_DECREASE = 0.01

# With gamma below this, a pair has no room left to fall. Steps jam unless they centre.
_OFF_CENTRE = 3 * GAMMA_MIN

# This many other corrected steps are taken in a phase before the paper's safe step replaces them.
# They let mu grow from a start that was too small, and a finite number of them harms no proof.
_NONMONOTONE_STEPS = 20


@record
class Neighbourhood(paper.Neighbourhood):
    """
    Attributes:
        nonmonotone_steps: How many more corrected steps may be taken that do not cut mu.
    """

    nonmonotone_steps: Array


@record
class LCPPathFollowing(PathFollowing):
    """Wright's path-following method for a monotone `LCP`, a convex `QP` or an `LP`.

    Each iteration factors once. It takes a fast step, towards the solution itself, if that cuts the
    complementarity gap enough, and otherwise a safe one towards the central path. It converges from
    any start, with order 2 if there is a strictly complementary solution. A problem that has no
    solution ends with a `Solution.certificate`.

    Args:
        accelerate: Start from Mehrotra's point, and try his and Gondzio's corrected directions
            before the paper's. Without it the iterates are the paper's, in equilibrated units.
        solution_bound: A bound on every slack and multiplier of some solution. If given, the start
            is the paper's (14, 18), from which the number of iterations is polynomial.

    Raises:
        TypeError: The solve raises it if the problem is not an `LCP`, a `QP` or an `LP`.
        ValueError: If `solution_bound` is neither None nor a finite positive number.

    Example:
        >>> problem = jd.LCP([[2.0, 1.0], [1.0, 2.0]], [-3.0, -3.0])
        >>> solver = jd.LCPPathFollowing(accelerate=False, solution_bound=10.0)
        >>> print(jd.solve(problem, solver).x.round(3))
        [1. 1.]
    """

    accelerate: bool = static(default=True)
    solution_bound: float | None = static(default=None)

    _takes = (LCP, QP, LP)
    _paper: ClassVar[ModuleType] = paper

    def __post_init__(self) -> None:
        bound = self.solution_bound
        if bound is not None and not (
            isinstance(bound, int | float | np.number) and 0 < bound < np.inf
        ):
            raise ValueError(f"solution_bound must be a positive number or None, not {bound!r}.")

    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> State:
        assert isinstance(model, AffineModel)
        origin = model.clip(model.x0)
        at = model.evaluate(origin)
        scaling = equilibrate(model, at, model.matrix)
        problem = PhaseProblem.of(model, scaling, at.rows)
        convex = jnp.bool_(True)
        if model.is_minimization and not model.is_linear_program:
            convex = is_convex(model.matrix, at.jacobian, model.is_equality)
        plain = self._plain_start(problem, origin)

        def cold() -> Iterate:
            if self.accelerate and self.solution_bound is None:
                return start.mehrotra_start(problem, plain, at)
            return paper.start(problem, at.rows, self.solution_bound)

        setup = Setup(scaling, problem.paired, problem.pairs, plain, convex)
        return self._first_state(problem, setup, cold, warm_start)

    def _plain_start(self, problem: PhaseProblem, x: Array) -> Iterate:
        return start.plain_start(problem, x, problem.model.values(x)[1])

    def _neighbourhood(
        self, problem: PhaseProblem, iterate: Iterate, residual: Residual
    ) -> Neighbourhood:
        mu, norm = problem.gap(iterate), residual.norm
        beta = (_LEAD if self.accelerate else 1.0) * norm / jnp.where(mu > 0, mu, 1.0)
        return Neighbourhood(
            jnp.full_like(mu, GAMMA_MAX),
            beta,
            jnp.full_like(mu, GAMMA_BAR),
            norm,
            jnp.int32(_NONMONOTONE_STEPS),
        )

    def _corrected_step(self, newton: Linearization, old: Neighbourhood) -> tuple[Move, Array]:
        """The longest step along the corrected direction that keeps (8) and (9)."""
        problem, iterate = newton.problem, newton.iterate
        mu = problem.gap(iterate)
        gamma = next_gamma(problem, iterate, GAMMA_MIN, GAMMA_BAR)
        least_target = jnp.where(gamma < _OFF_CENTRE, SIGMA * mu, 0.0)
        direction, share = correctors.predictor_corrector(newton, least_target)
        allowed = old.beta * mu
        floor = jnp.minimum(old.infeasibility / jnp.where(allowed > 0, allowed, 1.0), 1.0)
        length, _ = paper.within_neighbourhood(problem, iterate, direction, gamma, floor, share)
        after = problem.gap(iterate.moved(direction, length))
        useful = (length >= _USEFUL_LENGTH) & (after <= (1 - _DECREASE * length) * mu)
        new = replace(
            old,
            gamma=gamma,
            infeasibility=(1 - share * length) * old.infeasibility,
            nonmonotone_steps=old.nonmonotone_steps - jnp.int32(~useful),
        )
        kind = jnp.where(after <= RHO * mu, jnp.int32(StepKind.FAST), jnp.int32(StepKind.SAFE))
        return Move(direction, length, kind, new), useful | (
            (old.nonmonotone_steps > 0) & (length > 0)
        )
