"""Vicente and Wright, *Local convergence of a primal-dual method for degenerate nonlinear
programming*. Equation numbers are the paper's."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.problems.qp import LP, QP
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.nlp import globalized, local
from jaxopt_degen.solvers.nlp.barrier import BarrierSteps
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate, infeasibility
from jaxopt_degen.solvers.nlp.primal_dual import PrimalDual
from jaxopt_degen.solvers.nlp.start import inside
from jaxopt_degen.solvers.nlp.state import State
from jaxopt_degen.solvers.safeguards.stabilization import FLOOR
from jaxopt_degen.trees import max_abs, norm, record, static

# sigma of (3.11), in (1, 2). Near 1, so that the unit step is accepted early.
_SIGMA = 1.2

# mu_c is this fraction of min(mu, mu^2).
_CENTRING = 0.1

# tau is 1 - mu, and at least this.
_LEAST_TAU = 0.9

# Lemma 4.1 bounds the step by a multiple of mu. A step of the equalities' multipliers beyond this
# multiple shows that their rows are dependent, which the paper rules out.
_DEPENDENT = 1e3


@record
class InteriorPoint(Solver):
    """A primal-dual interior-point method that converges quadratically on degenerate problems.

    Near a solution it takes the unit steps of Vicente and Wright. In their Newton matrix the slacks
    and multipliers are held above a floor that is proportional to the distance to the solution.

    Args:
        globalize: Reach that region from any start, with scaling, a barrier, a filter line search
            and feasibility restoration. If False, run the paper's Algorithm 3.1 alone.

    Raises:
        TypeError: The solve raises it if the problem is not an `NLP`, a `QP` or an `LP`.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> print(jd.solve(problem, jd.InteriorPoint()).x.round(3))
        [0.5 0.5]
    """

    globalize: bool = static(default=True)

    _takes = (NLP, QP, LP)

    def _init(self, model: Model, warm_start: Point | None, tol: Array) -> State | local.State:
        if self.globalize:
            return globalized.init(BarrierSteps(), model, warm_start)
        if warm_start is None:
            x = inside(model, model.x0, BarrierSteps.margin)
            problem, iterate = local.start(model, Point(x, jnp.zeros(model.row_count, x.dtype)))
            iterate, _ = BarrierSteps().begin(problem, x, iterate.at)
        else:
            problem, iterate = local.start(model, warm_start)
        return local.state_at(problem, iterate, StepKind.NONE, 0.0)

    def _step(self, model: Model, state: State | local.State, tol: Array) -> State | local.State:
        if isinstance(state, State):
            return globalized.step(BarrierSteps(), model, state, tol)
        return _algorithm_3_1(Scaled(model, state.scaling), state.iterate)


def _distance(problem: Scaled, iterate: Iterate) -> Array:
    """(3.8)."""
    pairs = jnp.where(problem.paired, jnp.minimum(iterate.slack, iterate.y), 0.0)
    residuals = infeasibility(problem, iterate.at.rows, iterate.slack)
    return norm(jnp.concatenate([iterate.at.stationarity(iterate.y), residuals, pairs]))


def _algorithm_3_1(problem: Scaled, iterate: Iterate) -> local.State:
    mu = _distance(problem, iterate)
    hessian = problem.hessian(iterate.x, iterate.y)
    zero = jnp.zeros_like(mu)
    newton = PrimalDual.at(problem, iterate, hessian, FLOOR * mu, zero)  # (3.4), (3.10)

    def solve(newton: PrimalDual) -> Direction:  # (3.7)
        return newton.solve(
            newton.system.assemble(Method.PIVOTED).factor(zero),
            zero,
            iterate.at.stationarity(iterate.y),
            infeasibility(problem, iterate.at.rows, iterate.slack),
            _CENTRING * jnp.minimum(mu, mu**2) - iterate.slack * iterate.y,
        )

    def stabilizing_equalities() -> Direction:
        delta = jnp.where(problem.paired, 0.0, FLOOR * mu)
        return solve(PrimalDual.at(problem, iterate, hessian, FLOOR * mu, delta))

    step = plain = solve(newton)
    if problem.model.equalities:
        independent = max_abs(plain.dy[: problem.model.equalities]) <= _DEPENDENT * mu
        step = lax.cond(independent, lambda: plain, stabilizing_equalities)

    def moved(alpha: Array | float) -> Iterate:
        x = iterate.x + alpha * step.dx
        return Iterate(
            x, iterate.y + alpha * step.dy, iterate.slack + alpha * step.ds, problem.evaluate(x)
        )

    unit = moved(1.0)
    negative = jnp.where(problem.paired, jnp.minimum(jnp.stack([unit.slack, unit.y]), 0.0), 0.0)
    accepted = (
        (norm(negative) < mu**_SIGMA)  # (3.11a)
        & (_distance(problem, unit) < mu**_SIGMA)  # (3.11b)
        & jnp.isfinite(unit.at.objective)
    )
    alpha = jnp.minimum(*newton.to_boundary(step, jnp.maximum(_LEAST_TAU, 1 - mu)))
    reached = lax.cond(accepted, lambda: unit, lambda: moved(alpha))
    kind = jnp.where(accepted, StepKind.STABILIZED, StepKind.DAMPED)
    return local.state_at(problem, reached, kind, jnp.where(accepted, 1.0, alpha))
