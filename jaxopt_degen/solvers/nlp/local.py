"""What the papers' own algorithms share: no scaling, no line search, and no verdict but NaN."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled, Scaling, unit_scaling
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.nlp.iterate import Iterate, report, tight_slack
from jaxopt_degen.status import Status
from jaxopt_degen.trees import all_finite, record


@record
class State:
    scaling: Scaling
    paired: Array
    iterate: Iterate
    progress: Progress


def start(model: Model, point: Point) -> tuple[Scaled, Iterate]:
    """The problem as it was written, and the iterate at `point`."""
    x = model.clip(point.x)
    at = model.evaluate(x)
    problem = Scaled(model, unit_scaling(model), model.is_inequality(at.rows))
    return problem, Iterate(x, problem.from_user(point).y, tight_slack(problem, at.rows), at)


def state_at(
    problem: Scaled, iterate: Iterate, kind: Array | StepKind, length: Array | float
) -> State:
    """The iterate may lie outside the bounds, but the point that is reported does not."""
    x = problem.model.clip(iterate.x)
    shown = iterate
    if problem.model.row_count > problem.model.constraints:
        at = lax.cond(jnp.any(x != iterate.x), lambda: problem.evaluate(x), lambda: iterate.at)
        shown = replace(iterate, x=x, at=at)
    shown = replace(shown, y=jnp.where(problem.paired, jnp.maximum(shown.y, 0.0), shown.y))
    progress = report(problem, shown, kind, jnp.asarray(length, x.dtype))
    defined = all_finite(iterate.at.objective, iterate.at.stationarity(iterate.y))
    verdict = jnp.where(defined, progress.verdict, jnp.int32(Status.NONFINITE))
    return State(problem.scaling, problem.paired, iterate, replace(progress, verdict=verdict))
