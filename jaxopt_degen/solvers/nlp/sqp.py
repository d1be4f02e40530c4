"""`StabilizedSQP`: the method of Wright, with or without a global phase."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.nlp import globalized, local
from jaxopt_degen.solvers.nlp.quadratic import QuadraticSteps, most_rounds
from jaxopt_degen.solvers.nlp.state import State
from jaxopt_degen.solvers.papers import stabilized_sqp as paper
from jaxopt_degen.trees import record, static


@record
class StabilizedSQP(globalized.NLPSolver):
    """Sequential quadratic programming with a proximal term on the multipliers (Wright).

    Each subproblem starts from the last active set, so this is the solver for warm starts.

    Args:
        globalize: Converge from any start, with scaling, a filter line search and feasibility
            restoration. If False, take the paper's unit steps alone.
        stabilize: If False, leave out the proximal term. That is plain SQP, which can lose
            quadratic convergence on degenerate problems, and is here for comparison.

    Raises:
        TypeError: The solve raises it if the problem is not an `NLP`, a `QP` or an `LP`.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> print(jd.solve(problem, jd.StabilizedSQP()).x.round(3))
        [0.5 0.5]
    """

    globalize: bool = static(default=True)
    stabilize: bool = static(default=True)

    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> State | local.State:
        if self.globalize:
            return globalized.init(
                QuadraticSteps(self.stabilize), model, reference, hessian, warm_start
            )
        cold = Point(model.x0, jnp.zeros(model.row_count, model.x0.dtype))
        problem, iterate = local.start(model, cold if warm_start is None else warm_start)
        return local.state_at(problem, iterate, StepKind.NONE, 0.0)

    def _step(self, model: Model, state: State | local.State, tol: Array) -> State | local.State:
        if isinstance(state, State):
            return globalized.step(QuadraticSteps(self.stabilize), model, state, tol)
        problem, iterate = Scaled(model, state.scaling, state.paired), state.iterate

        def solve(mu: Array) -> tuple[Array, Array]:
            zero, hessian = jnp.zeros_like(mu), problem.hessian(iterate.x, iterate.y)
            delta = mu if self.stabilize else zero
            subproblem = active_set.subproblem_at(
                problem, hessian, iterate.at, iterate.point, delta
            )
            last = active_set.solve(subproblem, problem.sizes, zero, most_rounds(model), zero)
            return last.dx, subproblem.multipliers(last.estimate)

        reached = paper.step(problem, iterate, solve)
        return local.state_at(problem, reached, StepKind.ACTIVE_SET, 1.0)
