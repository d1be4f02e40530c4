"""Solve problems in order, each from the solution before it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.problems.held import unknowns_of
from jaxopt_degen.problems.layout import Packing
from jaxopt_degen.runtime.batching.job import Job
from jaxopt_degen.runtime.batching.pool import in_any_lane
from jaxopt_degen.solution import Multipliers, Solution
from jaxopt_degen.trees import PyTree, record, select


@record
class PathState:
    """The warm start for the next problem on a path.

    Attributes:
        start: The `(x, Multipliers)` of the last problem that was solved.
        known: Whether there has been one.
    """

    start: PyTree
    known: Array


def initial_state(job: Job, warm_start: PyTree) -> PathState:
    """The state before the first problem, in the form that solutions have."""
    model, layout = job.build.outputs.model, job.build.outputs.layout
    dtype = model.x0.dtype
    x, multipliers = (None, Multipliers()) if warm_start is None else warm_start

    def formed(packing: Packing, tree: PyTree, name: str) -> PyTree:
        return packing.unpack(packing.pack(tree, dtype, f"warm_start's {name}"))

    forms = {"eq": layout.eq, "ineq": layout.ineq, "lower": layout.x, "upper": layout.x}
    fields = {
        name: formed(form, getattr(multipliers, name), f"multipliers.{name}")
        for name, form in (forms | {"pairs": layout.pairs}).items()
        if form is not None
    }
    start = formed(layout.x, x, "x"), Multipliers(**fields)
    return PathState(start, jnp.bool_(warm_start is not None))


def follow(job: Job, state: PathState, params: PyTree, live: Array) -> tuple[PathState, Solution]:
    """Solve the `live` problems in turn, and return the state after the last."""

    # Under `vmap` all paths run a solve that one needs, so the others give it no steps.
    def steps(needed: Array) -> Array:
        return jnp.where(needed, job.settings.max_iter, 0)

    def step(state: PathState, point: tuple[PyTree, Array]) -> tuple[PathState, Solution]:
        param, live = point
        warm = job(param, state.start, steps(live & state.known))
        again = live & ~(state.known & warm.success)
        solution = lax.cond(
            in_any_lane(again),
            lambda: select(again, job(param, None, steps(again)), warm),
            lambda: warm,
        )
        start = unknowns_of(solution.x), solution.multipliers
        reached = PathState(lax.stop_gradient(start), jnp.bool_(True))
        return select(live & solution.success, reached, state), solution

    return lax.scan(step, lax.stop_gradient(state), (params, live))
