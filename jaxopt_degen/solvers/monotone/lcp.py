"""Wright, "A path-following interior-point algorithm for linear and quadratic problems"."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from jaxopt_degen.solvers.monotone.frame import Frame, Iterate, Residual
from jaxopt_degen.solvers.monotone.state import Move, Setup, State
from jaxopt_degen.solvers.monotone.step_length import next_gamma, within_neighbourhood
from jaxopt_degen.trees import max_abs, record, static

# The paper's constants, within its ranges: a wide neighbourhood, which widens as slowly as the
# theory allows, and a fast step only where it does at least as well as a full safe step would.
GAMMA_MIN = 1e-5
GAMMA_MAX = 1e-2
GAMMA_BAR = 0.49
RHO = 0.2
SIGMA = 0.2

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
_LIBERTIES = 20


@record
class Neighbourhood:
    """
    Attributes:
        gamma: No product is below this share of their mean, mu (8).
        beta: `infeasibility` is at most this multiple of mu (9).
        allowance: Gamma-bar to the power t: how far the next fast step may go beyond the last.
        infeasibility: The norm that the residual would have without roundoff: nu times the first.
        liberties: How many more corrected steps may be taken that do not cut mu.
    """

    gamma: Array
    beta: Array
    allowance: Array
    infeasibility: Array
    liberties: Array


@record
class LCPPathFollowing(PathFollowing):
    """Wright's path-following method for a monotone `LCP`, a convex `QP` or an `LP`.

    Each iteration factors once. It takes a fast step, towards the solution itself, if that cuts the
    complementarity gap enough, and otherwise a safe one towards the central path. It converges from
    any start, with order 2 if there is a strictly complementary solution. A problem that has no
    solution ends with a `Solution.certificate`.

    Args:
        accelerate: Start from Mehrotra's point, and try his and Gondzio's corrected directions
            before the paper's. Without it the iterates are exactly the paper's.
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

    def __post_init__(self) -> None:
        bound = self.solution_bound
        if bound is not None and not (
            isinstance(bound, int | float | np.number) and 0 < bound < np.inf
        ):
            raise ValueError(f"solution_bound must be a positive number or None, not {bound!r}.")

    def _init(self, model: Model, warm_start: Point | None, tol: Array) -> State:
        assert isinstance(model, AffineModel)
        origin = model.clip(model.x0)
        at = model.evaluate(origin)
        units = equilibrate(model, at, model.matrix)
        frame = Frame.of(model, units, at.rows)
        convex = jnp.bool_(True)
        if model.is_minimization and not model.is_linear_program:
            convex = is_convex(model.matrix, at.jacobian, model.is_equality)
        plain = start.plain_start(frame, origin, at.rows)

        def cold() -> Iterate:
            if self.accelerate and self.solution_bound is None:
                return start.mehrotra_start(frame, plain, at)
            return _polynomial_start(frame, at.rows, self.solution_bound)

        setup = Setup(units, frame.paired, frame.pairs, plain, convex)
        return self._first_state(frame, setup, cold, warm_start, tol)

    def _neighbourhood(self, frame: Frame, iterate: Iterate, residual: Residual) -> Neighbourhood:
        mu, norm = frame.gap(iterate), residual.norm
        beta = (_LEAD if self.accelerate else 1.0) * norm / jnp.where(mu > 0, mu, 1.0)
        return Neighbourhood(
            jnp.full_like(mu, GAMMA_MAX),
            beta,
            jnp.full_like(mu, GAMMA_BAR),
            norm,
            jnp.int32(_LIBERTIES),
        )

    def _move(self, newton: Linearization, neighbourhood: Neighbourhood) -> Move:
        if self.accelerate:
            move, accepted = _corrected_step(newton, neighbourhood)
        else:
            move = _fast_step(newton, neighbourhood)
            accepted = _gap_after(newton, move) <= RHO * newton.frame.gap(newton.iterate)
        return lax.cond(accepted, lambda: move, lambda: _safe_step(newton, neighbourhood))


def _fast_step(newton: Linearization, old: Neighbourhood) -> Move:
    new = replace(
        old,
        gamma=GAMMA_MIN + old.allowance * (GAMMA_MAX - GAMMA_MIN),
        beta=old.beta / (1 - old.allowance),
        allowance=GAMMA_BAR * old.allowance,
    )
    return _paper_step(newton, new, sigma=0.0, beta=old.allowance, kind=StepKind.FAST)


def _safe_step(newton: Linearization, old: Neighbourhood) -> Move:
    return _paper_step(newton, old, sigma=SIGMA, beta=0.0, kind=StepKind.SAFE)


def _paper_step(
    newton: Linearization, new: Neighbourhood, sigma: float, beta: Array | float, kind: StepKind
) -> Move:
    """The paper's step for the parameters `sigma`, `beta` and `new.gamma`."""
    frame, iterate = newton.frame, newton.iterate
    mu = frame.gap(iterate)
    direction = newton.direction(sigma * mu - iterate.products, jnp.zeros_like(mu))  # (5)
    floor = jnp.where(new.infeasibility > 0, 1 - beta, jnp.zeros_like(mu))
    _, length = within_neighbourhood(frame, iterate, direction, new.gamma, floor)  # (6, 7)
    new = replace(new, infeasibility=(1 - length) * new.infeasibility)
    return Move(direction, length, jnp.int32(kind), new)


def _corrected_step(newton: Linearization, old: Neighbourhood) -> tuple[Move, Array]:
    """The longest step along the corrected direction that keeps (8) and (9), and its acceptance."""
    frame, iterate = newton.frame, newton.iterate
    mu = frame.gap(iterate)
    gamma = next_gamma(frame, iterate, GAMMA_MIN, GAMMA_BAR)
    corrected = correctors.predictor_corrector(
        newton, jnp.where(gamma < _OFF_CENTRE, SIGMA * mu, 0.0)
    )
    direction, share = corrected.direction, corrected.share
    allowed = old.beta * mu
    floor = jnp.minimum(old.infeasibility / jnp.where(allowed > 0, allowed, 1.0), 1.0)
    length, _ = within_neighbourhood(frame, iterate, direction, gamma, floor, share)
    after = frame.gap(iterate.moved(direction, length))
    useful = (length >= _USEFUL_LENGTH) & (after <= (1 - _DECREASE * length) * mu)
    new = replace(
        old,
        gamma=gamma,
        infeasibility=(1 - share * length) * old.infeasibility,
        liberties=old.liberties - jnp.int32(~useful),
    )
    kind = jnp.where(after <= RHO * mu, jnp.int32(StepKind.FAST), jnp.int32(StepKind.SAFE))
    return Move(direction, length, kind, new), useful | ((old.liberties > 0) & (length > 0))


def _gap_after(newton: Linearization, move: Move) -> Array:
    return newton.frame.gap(newton.iterate.moved(move.direction, move.length))


def _polynomial_start(frame: Frame, rows: Array, bound: float | None) -> Iterate:
    """(14) with the sizes (18), in the user's units. Without a bound, the data suggest one."""
    model = frame.model
    origin = model.clip(model.x0)
    offset = max_abs(model.operator(origin))
    limits = max_abs(jnp.where(frame.present, rows, 0.0))
    size = jnp.maximum(limits, jnp.maximum(1.0, offset) if bound is None else bound)
    lb, ub = model.box
    x = jnp.where(jnp.isfinite(lb), lb + size, jnp.where(jnp.isfinite(ub), ub - size, origin))
    x = jnp.where(jnp.isfinite(ub - lb), (lb + ub) / 2, x)
    pull = max_abs(model.operator(x) - model.operator(origin))
    force = jnp.maximum(size, jnp.maximum(offset, pull))
    point = frame.from_user(Point(x, jnp.where(frame.paired, force, 0.0)))
    return Iterate(point.x, point.y, jnp.where(frame.paired, size * frame.units.rows, 0.0))
