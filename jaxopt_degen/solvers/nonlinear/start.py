"""The first point, and the scaling that goes with it."""

import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.problems.model import Evaluation, Model, Point
from jaxopt_degen.solvers.nonlinear.iterate import Iterate, tight_slack
from jaxopt_degen.solvers.scaling import Scaled, choose_scaling, probe
from jaxopt_degen.trees import all_finite, select


def inside(model: Model, x: Array, share: float) -> Array:
    """`x` kept from each bound by `share` of that bound's size, or of the room between the two."""
    lb, ub = model.box

    def margin(bound: Array) -> Array:
        room = jnp.minimum(jnp.maximum(1.0, jnp.abs(bound)), ub - lb)
        return jnp.where(jnp.isfinite(bound), share * room, 0.0)

    return jnp.clip(x, lb + margin(lb), ub - margin(ub))


def is_defined(at: Evaluation) -> Array:
    """Whether the functions and their first derivatives are finite."""
    return all_finite(at.objective, at.rows, at.stationarity(jnp.ones_like(at.rows)))


def survey(
    model: Model, warm_start: Point | None, share: float
) -> tuple[Scaled, Array, Evaluation, Iterate | None]:
    """Scale the model, and evaluate it at the cold start and at the warm start if there is one.

    The cold start is `share` of the way inside the bounds. Where the derivatives are not finite,
    as those of a norm are at 0, it is a point nearby.
    """
    wanted = model.x0
    if warm_start is not None:
        # The last solve of a sequence may have failed, and should not take this one with it.
        wanted = jnp.where(all_finite(warm_start.x), warm_start.x, wanted)
    x = inside(model, wanted, share)
    points = [x, probe(model, x)] + ([] if warm_start is None else [model.clip(wanted)])
    at, nearby, *warm = _evaluate_each(model, points)
    x, at = select(is_defined(at) | ~is_defined(nearby), (x, at), (points[1], nearby))
    problem = Scaled(model, choose_scaling(model, at, nearby))
    if warm_start is None:
        return problem, x, problem.scaling.apply(at), None
    y = problem.from_user(jnp.where(jnp.isfinite(warm_start.y), warm_start.y, 0.0))
    y = jnp.where(problem.paired, jnp.maximum(y, 0.0), y)
    there = problem.scaling.apply(warm[0])
    given = Iterate(points[2], y, tight_slack(problem, there.rows), there)
    return problem, x, problem.scaling.apply(at), given


def _evaluate_each(model: Model, points: list[Array]) -> list[Evaluation]:
    # One batched call, since each call of the user's functions is compiled anew.
    stacked = jax.vmap(model.evaluate)(jnp.stack(points))
    return [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(points))]
