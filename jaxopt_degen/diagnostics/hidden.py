"""The unknowns and rows that `nonsmooth=True` adds, and that a `Solution` does not show."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.diagnostics.names import Names
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import Refined
from jaxopt_degen.lifting.graph import Node
from jaxopt_degen.model import Point
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.settings import Settings, check_settings
from jaxopt_degen.solution import Solution
from jaxopt_degen.solve import solve_flattened
from jaxopt_degen.status import Status
from jaxopt_degen.trees import PyTree, pseudorandom


def recover(probe: Probe, solution: Solution) -> Point | None:
    """The solution with its hidden multipliers, by a solve that starts there, or None if it fails.

    Raises:
        ValueError: If the solution is that of other data.
    """
    build, data = probe.problem
    settings = check_settings(build.outputs, None, None, None, 0.0, False, False)
    compiled = quickly_compiled(_solve_again, build.outputs.model.is_tiny)
    found = compiled(build, data, (solution.x, solution.multipliers), settings)
    point, size, status, before, after = jax.tree.map(np.asarray, found)
    if status != Status.SOLVED:
        return None
    # A solution that is not unique may move, and one of another problem changes its value too.
    uncertainty = max(probe.precision.clear, float(solution.residual) ** 0.5)
    moved = np.abs((point.x - probe.start.x) / size)[: build.outputs.layout.x.size].max()
    if moved > uncertainty and abs(after - before) > uncertainty * max(
        abs(after), abs(before), uncertainty
    ):
        raise ValueError(
            f"solution does not solve this problem: a solve from it takes the objective from "
            f"{before:.6g} to {after:.6g}. Give the problem with the same data that it was solved "
            "with."
        )
    return point


def _solve_again(build: Program, data: list[Array], start: PyTree, settings: Settings) -> PyTree:
    problem = build(data)
    model, layout = problem.model, problem.layout
    outcome = solve_flattened(problem, start, settings)
    ends = layout.point(model, *start).x, outcome.point.x
    values = [layout.value(model, x, outcome.value) for x in ends]
    return outcome.point, outcome.size, outcome.status, *values


def without_idle(
    probe: Probe, refined: Refined, names: Names, unknowns: Names
) -> tuple[Probe, Refined]:
    """Leave out the kinks that nothing rests on, such as those inside an inactive constraint.

    The unknown of such a kink can meet its rows whatever `x` does. So these rows are no limit on
    `x`, and that the unknown is not unique is no matter.
    """
    at, active = refined.at, refined.active
    # The data may also have switched a hidden row off, which leaves it 0 everywhere.
    active = active[names.has(active) | (at.slopes + at.curvatures > 0)[active]]
    flat = np.abs(at.hessian.diagonal()) <= refined.least_dual * at.force_size / at.size
    free = ~unknowns.has(np.arange(at.x.size)) & (at.gradient == 0) & flat
    idle = np.zeros_like(free)
    while free.any():
        rows, firm = at.jacobian[active], at.is_equality[active]
        up, down, own = (rows > 0).sum(axis=0), (rows < 0).sum(axis=0), names.has(active)
        loose = (up + down == 1) | ((np.minimum(up, down) == 0) & (abs(rows).T @ firm == 0))
        found = free & loose & (abs(rows).T @ own == 0)
        if not found.any():
            break
        free, idle, active = free & ~found, idle | found, active[abs(rows) @ found == 0]
    if not idle.any():
        return probe, replace(refined, active=active)
    probe = probe.pinned(np.where(idle, at.force_size / at.size, 0.0))
    return probe, replace(refined, at=probe.at(at.x, at.y), active=active)


def count_kinks(probe: Probe, refined: Refined) -> int | None:
    """How many kinks lie within the uncertainty of the point, or None if none was lifted."""
    layout, at = probe.problem[0].outputs.layout, refined.at
    if layout.lifting is None:
        return None
    steps = refined.least_dual * at.size * pseudorandom(2, at.x.size)
    points = np.vstack([at.x, at.x + steps])[:, : layout.x.size].astype(probe.start.x.dtype)
    gaps = np.asarray(quickly_compiled(_gaps, True)(probe.problem, points))
    reach = np.abs(gaps[1:] - gaps[0]).max(axis=0)
    return int(np.sum((gaps[0] <= reach) & (reach > 0)))


def _gaps(problem: tuple[Program, list[Array]], points: Array) -> Array:
    """At each point, every norm, and by how much every maximum exceeds its next candidate."""
    flat = problem[0](problem[1])
    kinks = flat.layout.lifting.kinks

    def gap(kink: Node, pieces: Array, _: None) -> Array:
        if kink.op == "norm":
            return jnp.linalg.norm(pieces, axis=0)
        ordered = jnp.sort(pieces, axis=0)
        return ordered[-1] - ordered[-2:][0]

    def at(x: Array) -> Array:
        gaps = kinks.collected(x, kinks.inputs_of(flat.model), gap)
        return jnp.concatenate([each.ravel().astype(x.dtype) for each in gaps])

    return jax.vmap(at)(points)
