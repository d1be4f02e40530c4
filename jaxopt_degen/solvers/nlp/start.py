"""The first point, and the scaling that goes with it."""

import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled, choose_scaling, probe
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.solvers.nlp.iterate import Iterate, tight_slack
from jaxopt_degen.trees import all_finite, select


def inside(model: Model, x: Array, share: float) -> Array:
    """`x` kept from its bounds by `share` of its size, or of the room between them."""
    lb, ub = model.box
    size = jnp.maximum(1.0, jnp.abs(model.clip(x)))
    return model.inside(x, share * jnp.minimum(size, ub - lb))


def is_defined(at: Evaluation) -> Array:
    """Whether the functions and their first derivatives are finite."""
    return all_finite(at.objective, at.rows, at.stationarity(jnp.ones_like(at.rows)))


def initial_points(
    model: Model, warm_start: Point | None, share: float
) -> tuple[Scaled, Array, Evaluation, Iterate | None]:
    """Scale the model, and evaluate it at the cold start and at the warm start if there is one.

    The cold start is `share` of the way inside the bounds. Where the derivatives are not finite,
    as those of a norm are at 0, it is a point nearby, or else `x0`.
    """
    x0 = inside(model, model.x0, share)
    if not model.has_start:
        # At the origin a nonconvex QP is often on a saddle.
        x0 = probe(model, x0)
    x = x0 if warm_start is None else inside(model, warm_start.x, share)
    # A warm start may come from a failed solve, or from a problem that was defined elsewhere.
    points = [x, probe(model, x)] + ([] if warm_start is None else [x0, model.clip(warm_start.x)])
    evaluations = _evaluate_each(model, points)
    at, nearby = evaluations[:2]
    for other in list(zip(points, evaluations, strict=True))[1:3]:
        x, at = select(is_defined(at) | ~is_defined(other[1]), (x, at), other)
    problem = Scaled(model, choose_scaling(model, at, nearby))
    if warm_start is None:
        return problem, x, problem.scaling.apply(at), None
    y = problem.from_user(jnp.where(jnp.isfinite(warm_start.y), warm_start.y, 0.0))
    y = jnp.where(problem.paired, jnp.maximum(y, 0.0), y)
    there = problem.scaling.apply(evaluations[-1])
    given = Iterate(points[-1], y, tight_slack(problem, there.rows), there)
    return problem, x, problem.scaling.apply(at), given


def _evaluate_each(model: Model, points: list[Array]) -> list[Evaluation]:
    # One batched call, since each call of the user's functions is compiled anew.
    stacked = jax.vmap(model.evaluate)(jnp.stack(points))
    return [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(points))]
