"""The one-sided derivative of a solution: check the call, solve, and return the user's pytree."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.model import Model
from jaxopt_degen.problems.arrays import vector_layout
from jaxopt_degen.problems.base import Flattened, Problem, building
from jaxopt_degen.problems.inputs import check_real
from jaxopt_degen.problems.layout import ravel
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.conversions import copied
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.sensitivity.one_sided.branches import over_branches
from jaxopt_degen.sensitivity.one_sided.cone import Cone, all_multipliers
from jaxopt_degen.sensitivity.one_sided.ralph_dempe import Slope, one_sided
from jaxopt_degen.settings import Settings, WarmStart, as_pair, check_settings
from jaxopt_degen.solve import solve_flattened, unpacked
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.run import Outcome
from jaxopt_degen.status import Status
from jaxopt_degen.trees import PyTree, max_abs

# The solve aims at eps to the first power, since the error in x decides which rows are seen to tie.
# A problem whose roundoff is larger may stall, and is accepted at eps to the second.
_TOL_EXPONENT = 0.8
_ACCEPTED_EXPONENT = 0.5

# A relative step of eps to this power shows a branch. It is far above the tolerance of the solve.
_STEP_EXPONENT = 1 / 3


def directional_derivative(
    make_problem: Callable[[PyTree], Problem],
    param: PyTree,
    direction: PyTree,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: WarmStart = None,
) -> PyTree:
    """Compute the limit of `(x(param + t * direction) - x(param)) / t` as `t` falls to 0.

    It is right at a kink, where `jax.jvp` is not, and follows pairs onto another branch. It works
    under `jit` and `vmap`, and is NaN in every entry if the solve fails, or if the derivative does
    not exist or cannot be confirmed.

    Args:
        make_problem: Builds the problem from `param`.
        param: Any pytree of numbers and arrays.
        direction: A pytree like `param`. None in place of a part keeps that part as it is.
        solver, max_iter, warm_start: As in `solve`.
        tol: The tolerance of the solve. The default is near roundoff, so that ties are detected.

    Returns:
        The one-sided derivative, in the structure of `x`.

    Raises:
        TypeError: If `make_problem` is not a function that returns a problem, `param` or
            `direction` is not real, or this function is itself differentiated, and as in `solve`.
        ValueError: If `direction` differs from `param` in structure or shape, and as in `solve`.
        MemoryError: As in `solve`.

    Example:
        >>> def ramp(p):
        ...     return jd.LCP(1.0, -p)  # x = max(p, 0)
        >>> print(*(jd.directional_derivative(ramp, 0.0, side).round(3) for side in (1.0, -1.0)))
        [1.] [0.]
    """
    if not callable(make_problem):
        raise TypeError("make_problem must be a function from param to a problem.")
    param, direction = _check_direction(param, direction)
    build = building(make_problem, param)
    model = build.outputs.model
    tol = float(np.finfo(model.x0.dtype).eps) ** _TOL_EXPONENT if tol is None else tol
    settings = check_settings(build.outputs, solver, tol, max_iter, 0.0, False, False)
    inputs = copied((*_constant((build, param, direction)), as_pair(warm_start)))
    return quickly_compiled(_derivative, model.is_tiny)(*inputs, settings)


def _check_direction(param: PyTree, direction: PyTree) -> tuple[PyTree, list[Array | None]]:
    """`param` with floats wherever it moves, and the velocity of each of its leaves."""
    param, direction = check_real(param, "param"), check_real(direction, "direction")
    velocities: list[Array | None] = []
    values: list[Any] = []

    def pair(path: Any, velocity: Any, part: PyTree) -> None:
        leaves = jax.tree.leaves(part)
        if velocity is None:
            values.extend(leaves)
            velocities.extend([None] * len(leaves))
            return
        if not jax.tree_util.all_leaves([part]) or np.shape(velocity) != np.shape(part):
            name = jax.tree_util.keystr(path)
            raise ValueError(
                f"direction{name} has shape {np.shape(velocity)}, but param{name} has "
                f"{jax.tree.map(np.shape, part)}. Give a direction like param, and use jax.vmap "
                "for several."
            )
        if not jnp.issubdtype(jax.typeof(part).dtype, jnp.floating):
            part = part * 1.0
        values.append(part)
        velocities.append(velocity)

    structure: Any
    parts, structure = jax.tree.flatten_with_path(direction, is_leaf=lambda node: node is None)
    try:
        matching = structure.flatten_up_to(param)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"direction has the structure {structure}, but param has {jax.tree.structure(param)}. "
            "Give a direction like param, with None for any part that stays."
        ) from error
    for (path, velocity), part in zip(parts, matching, strict=True):
        pair(path, velocity, part)
    return jax.tree.unflatten(jax.tree.structure(param), values), velocities


@jax.custom_jvp
def _constant(tree: PyTree) -> PyTree:
    return tree


@_constant.defjvp
def _refuse(*_: PyTree) -> NoReturn:
    raise TypeError(
        "directional_derivative cannot itself be differentiated. For second derivatives away from "
        "a kink, differentiate jd.solve twice."
    )


def _derivative(
    build: Program,
    param: PyTree,
    velocities: list[Array | None],
    warm_start: PyTree,
    settings: Settings,
) -> PyTree:
    problem = build(param)
    outcome = solve_flattened(problem, warm_start, settings)
    solution = unpacked(problem, outcome)
    dtype = problem.model.x0.dtype

    def formed(model: Model) -> Model:
        return model.with_sizes(outcome.size).with_hessian("jd.directional_derivative")

    model = formed(problem.model)
    leaves, structure = jax.tree.flatten(param)
    pairs = [
        (p, None if v is None else jnp.asarray(v, p.dtype))
        for p, v in zip(leaves, velocities, strict=True)
    ]

    def problem_at(t: Array) -> Flattened:
        moved = [p if v is None else p + t.astype(p.dtype) * v for p, v in pairs]
        return build(jax.tree.unflatten(structure, moved))

    parameter_speed = max_abs(
        ravel([v / jnp.maximum(1.0, jnp.abs(p)) for p, v in pairs if v is not None], dtype)
    )
    stalled = (solution.status == Status.STALLED) | (solution.status == Status.MAX_ITER)
    accurate = solution.residual <= float(jnp.finfo(dtype).eps) ** _ACCEPTED_EXPONENT
    usable, unknowns = solution.success | (stalled & accurate), problem.layout.x
    y = all_multipliers(model, vector_layout(model).multipliers(model, outcome.point.y))

    def of_smooth(smooth: Model) -> Slope:
        def model_at(t: Array) -> Model:
            return formed(problem_at(t).model).on_branch(outcome.active)

        cone = Cone.at(smooth, outcome.point.x, y, outcome.size, outcome.error)
        return one_sided(model_at, cone, parameter_speed, usable, unknowns.size)

    def ahead() -> Outcome:
        step = float(jnp.finfo(dtype).eps) ** _STEP_EXPONENT * inverse(parameter_speed)
        start = unknowns.unpack(outcome.point.x), solution.multipliers
        return solve_flattened(problem_at(step), start, settings)

    if isinstance(model, PairedModel):
        slope = over_branches(model, outcome.active, ahead, of_smooth)
    else:
        slope = of_smooth(model)
    return unknowns.unpack(jnp.where(slope.found, slope.d, jnp.nan))
