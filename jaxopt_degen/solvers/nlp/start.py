"""The first point, and the scaling that goes with it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled, choose_scaling
from jaxopt_degen.kkt.sizes import Reference, sizes_at
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.solvers.nlp.iterate import Iterate, tight_slack
from jaxopt_degen.trees import all_finite, blank, repeat

# An interior-point method starts this far `inside` its bounds. It is ten times IPOPT's, which takes
# fewer iterations from starts on or outside the bounds.
BOUND_PUSH = 0.1


def inside(model: Model, x: Array, size: Array, share: float) -> Array:
    """`x` kept from its bounds by `share` of its size, or of the room between them."""
    lb, ub = model.box
    size = jnp.maximum(size, jnp.abs(model.clip(x)))
    return model.inside(x, share * jnp.minimum(size, ub - lb))


def initial_points(
    model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None, share: float
) -> tuple[Scaled, Array, Evaluation, Iterate | None]:
    """Scale the model, and evaluate it at the cold start and at the warm start if there is one.

    The cold start is `share` of the way inside the bounds. Where the derivatives are not finite,
    as those of a norm are at 0, it is a point nearby, or `x0`, or `|x0|` for the sake of logarithms
    and roots.
    """
    x0 = inside(model, model.x0, reference.x, share)
    if not model.has_start:
        # At the origin a nonconvex QP is often on a saddle.
        x0 = model.aside(x0, reference.x)
    # A warm start may come from a failed solve, or from a problem that was defined elsewhere.
    first = x0 if warm_start is None else inside(model, warm_start.x, reference.x, share)
    positive = inside(model, jnp.where(x0 == 0, reference.x, jnp.abs(x0)), reference.x, share)
    points = first, model.aside(first, reference.x), x0, positive

    def attempt(carry: tuple[Array, Array, Evaluation]) -> tuple[Array, Array, Evaluation]:
        count = carry[0]
        x = lax.select_n(count, *points)
        at = model.evaluate(x)
        defined = all_finite(at.objective, at.rows, at.stationarity(jnp.ones_like(at.rows)))
        return jnp.where(defined, len(points), count + 1), x, at

    none = jnp.int32(0), first, blank(lambda: model.evaluate(first))
    _, x, at = repeat(lambda carry: carry[0] < len(points), attempt, none)
    if warm_start is not None:
        hessian = model.hessian(x, jnp.zeros_like(at.rows))
    size = jnp.maximum(jnp.abs(x), reference.x)
    sizes = sizes_at(model, size, at, hessian, jnp.zeros_like(at.rows))
    scaling = choose_scaling(model, reference, at, sizes, jnp.bool_(False))
    problem = Scaled(model, scaling, model.is_inequality(at.rows))
    x, at = x / scaling.columns, scaling.apply(at)
    if warm_start is None:
        return problem, x, at, None
    y = jnp.where(jnp.isfinite(warm_start.y), warm_start.y, 0.0)
    warm = problem.from_user(Point(model.clip(warm_start.x), y))
    there, y = problem.evaluate(warm.x), jnp.where(problem.paired, jnp.maximum(warm.y, 0.0), warm.y)
    return problem, x, at, Iterate(warm.x, y, tight_slack(problem, there.rows), there)
