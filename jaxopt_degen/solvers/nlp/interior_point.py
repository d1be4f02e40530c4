"""`InteriorPoint`: the method of Vicente and Wright, with or without a global phase."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.nlp import globalized, local
from jaxopt_degen.solvers.nlp.barrier import BarrierSteps
from jaxopt_degen.solvers.nlp.primal_dual import with_pivoting
from jaxopt_degen.solvers.nlp.start import inside
from jaxopt_degen.solvers.nlp.state import State
from jaxopt_degen.solvers.papers import interior_point as paper
from jaxopt_degen.trees import record, static


@record
class InteriorPoint(globalized.NLPSolver):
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

    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> State | local.State:
        if self.globalize:
            return globalized.init(BarrierSteps(), model, reference, hessian, warm_start)
        if warm_start is None:
            x = inside(model, model.x0, reference.x, BarrierSteps.margin)
            problem, iterate = local.start(model, Point(x, jnp.zeros(model.row_count, x.dtype)))
            iterate, _ = BarrierSteps().begin(problem, x, iterate.at)
        else:
            problem, iterate = local.start(model, warm_start)
        return local.state_at(problem, iterate, StepKind.NONE, 0.0)

    def _step(self, model: Model, state: State | local.State, tol: Array) -> State | local.State:
        if isinstance(state, State):
            return globalized.step(BarrierSteps(), model, state, tol)
        problem = Scaled(model, state.scaling, state.paired)
        solve = with_pivoting(problem, state.iterate)
        return local.state_at(problem, *paper.step(problem, state.iterate, solve))
