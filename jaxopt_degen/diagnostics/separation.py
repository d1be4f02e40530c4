"""Which of a problem's data pull its dependent rows apart.

Rows that stay dependent leave `x` smooth. A change of the data can undo a dependence in two ways:
it moves the rows by amounts that no move of `x` matches, or it moves `x` to where their gradients
differ. Either way the derivative depends on which multiplier is used.
"""

import dataclasses
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxopt_degen.diagnostics.dependence import Dependence, Rows
from jaxopt_degen.diagnostics.matrices import largest, scaled
from jaxopt_degen.diagnostics.names import path_name
from jaxopt_degen.diagnostics.probe import Probe, is_real
from jaxopt_degen.diagnostics.refinement import Newton
from jaxopt_degen.kkt.precision import ERROR_BOUND
from jaxopt_degen.model import INFINITY
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.held import is_data
from jaxopt_degen.trees import pseudorandom

CLOSED_OVER = "the arrays that the functions close over"

# Each one removes the stabilization's share of the error, which is small unless rows are nearly
# dependent. Those are flagged in any case.
_REFINEMENTS = 3


@dataclasses.dataclass(frozen=True)
class Separation:
    """
    Attributes:
        data: The names of the data that can undo a dependence.
        kinks: Whether some of them do so and leave the problem feasible on both sides.
        hidden: Whether numbers that cannot be moved here might.
    """

    data: tuple[str, ...] = ()
    kinks: bool = False
    hidden: bool = False


def examine_separation(
    problem: Problem, probe: Probe, rows: Rows, dependence: Dependence, one_sided: np.ndarray
) -> Separation:
    """Move each of the data in turn. The `one_sided` rows can come loose from their groups."""
    at, null, clear = rows.at, dependence.null, probe.precision.clear
    tolerance = max(probe.precision.touching, dependence.noise) * ERROR_BOUND
    newton = Newton(at, rows.index, probe.precision.zero)
    other = np.zeros(at.y.size)
    other[rows.index] = rows.factors * (null @ pseudorandom(null.shape[1]))
    can_kink = abs(null).T @ one_sided > 0
    still = np.zeros(at.x.size)

    def turns(change: Any, unit: float) -> bool:
        """Whether this change of the Jacobian raises its rank, so that the multiplier matters."""
        force = change.T @ other
        moved, _ = newton.step(force, np.zeros(rows.index.size), _REFINEMENTS)
        unbalanced = np.abs(moved / at.size * at.force_size).max()
        terms = (abs(change).T @ np.abs(other)).max()
        return not unbalanced <= tolerance * max(terms, unit)

    names, kinks = [], False
    for name, velocities in _changes(problem, probe).items():
        force, offsets, change = probe.drift(at.x, still, velocities)
        offsets = offsets[rows.index]
        # Rows that do not move at all have a roundoff that only their other changes can measure.
        turning = rows.factors * largest(scaled(change[rows.index], columns=at.size))
        speeds = np.abs(rows.factors * offsets) + clear * (1 + turning)
        noise = tolerance * (abs(null).T @ speeds)
        apart = ~(np.abs(null.T @ (rows.factors * offsets)) <= noise)
        if apart.any():
            names.append(name)
            kinks |= bool(np.any(apart & can_kink))
            continue
        force += change.T @ at.y
        dx, _ = newton.step(force, offsets, _REFINEMENTS)
        least = max(speeds.max(), clear * np.abs(force / at.force_size).max())
        if turns(probe.drift(at.x, dx, velocities)[2], least):
            names.append(name)
            # Rows that act as equalities lose their solutions when their coefficients change.
            kinks |= bool(can_kink.any()) or not turns(change, least)
    given = jax.tree.leaves([getattr(problem, name) for name in problem._fields if name != "x0"])
    hidden = any(_is_opaque(leaf, set()) for leaf in given if callable(leaf))
    hidden |= any(is_data(leaf) and not is_real(leaf) for leaf in given)
    if hidden and not can_kink.any():
        dx, _ = newton.step(at.force_size * pseudorandom(at.x.size), np.zeros(rows.index.size), 1)
        hidden = turns(probe.at(at.x, at.y, dx).jacobian_rate, clear)
    return Separation(tuple(names), kinks, hidden)


def _changes(problem: Problem, probe: Probe) -> dict[str, dict[int, np.ndarray]]:
    """For each piece of data by name, an irregular velocity of its leaves."""
    names = [
        field + ("" if probe.is_affine else path_name(path))
        for field in problem._fields
        for path, leaf in jax.tree.leaves_with_path(getattr(problem, field))
        if is_data(leaf)
    ]
    names = [CLOSED_OVER] * (len(probe.leaves) - len(names)) + names
    changes: dict[str, dict[int, np.ndarray]] = {}
    for i, (name, leaf) in enumerate(zip(names, probe.leaves, strict=True)):
        if is_real(leaf) and not name.startswith("x0"):
            size = np.where(np.abs(leaf) < INFINITY, np.maximum(1.0, np.abs(leaf)), 1.0)
            changes.setdefault(name, {})[i] = size * pseudorandom(*np.shape(leaf), seed=i + 1)
    return changes


def _is_opaque(value: Any, seen: set[int]) -> bool:
    """Whether a value holds a number that tracing may write into the program, out of reach."""
    if id(value) in seen or isinstance(value, int | str | type | types.ModuleType):
        return False
    seen.add(id(value))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return is_real(value) and not (isinstance(value, jax.Array) and value.ndim)
    if isinstance(value, functools.partial):
        inside = [value.func, value.args, value.keywords]
    elif isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        inside = [cells, value.__defaults__, value.__kwdefaults__]
    elif hasattr(value, "__wrapped__"):
        inside = [value.__wrapped__]
    else:
        return True
    return any(_is_opaque(leaf, seen) for leaf in jax.tree.leaves(inside))
