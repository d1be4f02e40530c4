"""Keep the parameters of an optax optimizer on a constraint set."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxopt_degen.problems.base import flattening
from jaxopt_degen.problems.inputs import flat_bound
from jaxopt_degen.problems.layout import Packing, ravel
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.solve import solve
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.nlp.sqp import StabilizedSQP
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.status import Status
from jaxopt_degen.trees import PyTree, select

__all__ = ["ProjectionState", "project"]

# An update repeats the last if the last correction cancels all of it but this share.
_REPEATED = 0.25


class ProjectionState(NamedTuple):
    """The state of `project`. In a chain, read it with `optax.tree.get(state, "failures")`.

    Attributes:
        status: The `Status` of the last projection, and `SOLVED` before the first.
        iterations: The steps that it took.
        failures: How many projections have failed so far.
        multipliers: The multipliers of the last projection, with None for absent constraints.
        correction: What it added to the update. With the multipliers, it starts the next one.

    Example:
        >>> from jaxopt_degen.optax import project
        >>> state = project(ineq=lambda w: w @ w - 1).init(jnp.zeros(2))
        >>> print(state.status == jd.Status.SOLVED, state.failures)
        True 0
    """

    status: Array
    iterations: Array
    failures: Array
    multipliers: Multipliers
    correction: PyTree


def project(
    *,
    eq: Any = None,
    ineq: Any = None,
    lb: PyTree = None,
    ub: PyTree = None,
    args: Any = (),
    sparsity: str | Sparsity = "auto",
    solver: Solver | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    throw: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Change each update so that it leads to the nearest point that meets the constraints.

    Put it last in `optax.chain`, and pass `params` to `update`. If a projection fails, the update
    is zero and the `ProjectionState` says why.

    Args:
        eq, ineq, lb, ub, args, sparsity: As in `jd.NLP`, with the parameters as `x`. The keyword
            `constraint_args` of `update` replaces `args` for that step.
        solver, tol, max_iter, throw: As in `jd.solve`. The default solver is `StabilizedSQP`.

    Returns:
        An `optax.GradientTransformationExtraArgs` whose state is a `ProjectionState`.

    Raises:
        ValueError: If no constraint or bound is given, or `update` is called without `params`. Both
            `init` and `update` also pass on the errors of `jd.NLP` and `jd.solve`.
        TypeError: From `init` and `update`, if a parameter is not a real float.
        SolveError: From `update`, if `throw` is set and the projection fails.

    Example:
        >>> import optax
        >>> from jaxopt_degen.optax import project
        >>> optimizer = optax.chain(optax.sgd(1.0), project(ineq=lambda w: w @ w - 1))
        >>> w, gradient = jnp.zeros(2), jnp.array([-3.0, -4.0])
        >>> updates, state = optimizer.update(gradient, optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates).round(3))
        [0.6 0.8]
    """
    if eq is None and ineq is None and lb is None and ub is None:
        raise ValueError("There is no set to project on. Give eq, ineq, lb or ub.")
    solver = StabilizedSQP() if solver is None else solver

    def nearest(target: PyTree, args: Any) -> NLP:
        distance = jax.tree_util.Partial(_half_squared_distance, target)
        return NLP(distance, target, args=args, eq=eq, ineq=ineq, lb=lb, ub=ub, sparsity=sparsity)

    def present(multipliers: Multipliers) -> Multipliers:
        own = multipliers.eq, multipliers.ineq, multipliers.lower, multipliers.upper
        parts = zip((eq, ineq, lb, ub), own, strict=True)
        return Multipliers(*(None if given is None else part for given, part in parts))

    def init(params: PyTree) -> ProjectionState:
        params = _as_floats(params)
        shapes = flattening(nearest(params, args))[0].outputs
        layout, dtype = shapes.layout, shapes.model.x0.dtype
        forms = layout.eq, layout.ineq, layout.x, layout.x
        zeros = Multipliers(*(form.unpack(jnp.zeros(form.size, dtype)) for form in forms))
        return ProjectionState(
            jnp.int32(Status.SOLVED),
            jnp.int32(0),
            jnp.int32(0),
            present(zeros),
            optax.tree.zeros_like(params),
        )

    def update(
        updates: PyTree,
        state: ProjectionState,
        params: PyTree = None,
        *,
        constraint_args: Any = None,
        **for_other_transformations: Any,
    ) -> tuple[PyTree, ProjectionState]:
        if params is None:
            raise ValueError("project needs the parameters. Call update(grads, state, params).")
        params = _as_floats(params)
        target = jax.tree.map(_moved, params, updates)
        problem = nearest(target, args if constraint_args is None else constraint_args)
        start = _predicted(params, target, state.correction), state.multipliers
        solution = solve(problem, solver, tol=tol, max_iter=max_iter, warm_start=start, throw=throw)

        def kept(new: PyTree, like: PyTree) -> PyTree:
            return jax.tree.map(
                lambda a, b: jnp.where(solution.success, a, 0).astype(b.dtype), new, like
            )

        step = _step_within(params, solution.x, problem)
        return kept(step, params), ProjectionState(
            solution.status,
            solution.iterations,
            state.failures + (~solution.success).astype(jnp.int32),
            kept(present(solution.multipliers), state.multipliers),
            kept(optax.tree.sub(step, updates), state.correction),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _half_squared_distance(target: PyTree, x: PyTree, *args: Any) -> Array:
    dtype = jax.tree.leaves(x)[0].dtype
    return jnp.sum((ravel(x, dtype) - ravel(target, dtype)) ** 2) / 2


def _as_floats(params: PyTree) -> PyTree:
    params = jax.tree.map(jnp.asarray, params)
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is {leaf.dtype}, and only real floats can be "
                "projected. Convert it, or leave it out with optax.masked."
            )
    return params


def _moved(param: Array, update: Array) -> Array:
    dtype = jnp.promote_types(param.dtype, jnp.float32)
    return param.astype(dtype) + jnp.asarray(update, dtype)


def _predicted(params: PyTree, target: PyTree, correction: PyTree) -> PyTree:
    """Where to start a projection.

    From `params`, an update below the tolerance would be lost, and a step through a sphere would
    end at its farthest point. A correction that no longer fits could lead there too.
    """
    corrected = optax.tree.add(target, correction)
    surprise = optax.tree.norm(optax.tree.sub(corrected, params))
    return select(surprise < _REPEATED * optax.tree.norm(correction), corrected, target)


def _step_within(params: PyTree, x: PyTree, problem: NLP) -> PyTree:
    """`x - params`, rounded so that adding it to `params` does not cross a bound."""
    dtype, unpack = jax.tree.leaves(x)[0].dtype, Packing.of(params).unpack
    lb, ub = (
        unpack(cast(Array, flat_bound(absent if bound is None else bound, x, dtype, name)))
        for bound, absent, name in ((problem.lb, -jnp.inf, "lb"), (problem.ub, jnp.inf, "ub"))
    )

    def step(param: Array, end: Array, lb: Array, ub: Array) -> Array:
        exact = (end - param).astype(param.dtype)
        rounded = lax.stop_gradient(exact)
        landing = param + rounded
        towards = jnp.where(landing < lb, jnp.inf, jnp.where(landing > ub, -jnp.inf, rounded))
        return exact + (jnp.nextafter(rounded, towards) - rounded)

    return jax.tree.map(step, params, unpack(ravel(x, dtype)), lb, ub)
