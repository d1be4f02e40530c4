"""Second-order sufficiency over all multipliers, and whether other solutions are near."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from jaxopt_degen.diagnostics.cone import Curvature, on_cone
from jaxopt_degen.diagnostics.dependence import Dependence, Rows
from jaxopt_degen.diagnostics.linear import Unsolved, maximize
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.matrices import largest, scaled
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import refine, step_from
from jaxopt_degen.kkt.precision import ERROR_BOUND

# A curvature that vanishes at the solution loses more than half of itself in one Newton step, so
# this many times its change exceeds it.
_VANISHING = 3.0

# The most multipliers that are tried, and their size beside the solver's.
_MOST_CUTS = 12
_LARGEST_MULTIPLIER = 1e3

# Another solution is looked for this far away, relative to the size of x.
_STRIDE = 0.03


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """
    Attributes:
        sufficient: Whether some multiplier gives a positive curvature on the critical cone.
        descends: Whether every multiplier gives a negative one along some direction in it.
        regular: Whether the linearization at the solver's own multiplier has one solution.
        unique: Whether no other solution is near.
        ray: A direction towards other solutions.
    """

    sufficient: bool | None = None
    descends: bool = False
    regular: bool | None = None
    unique: bool | None = None
    ray: np.ndarray | None = None


def examine_second_order(
    probe: Probe, rows: Rows, dependence: Dependence, weak: np.ndarray
) -> SecondOrder:
    at = rows.at
    beyond = at.x if probe.is_affine else step_from(at, probe.precision.zero)[0]

    def curvature(at: Local) -> tuple[Curvature, np.ndarray]:
        noise = _noise(probe, at, beyond)
        return on_cone(at.hessian, noise, rows, weak, ERROR_BOUND * dependence.noise), noise

    own, noise = curvature(at)
    if own.positive:
        return SecondOrder(True, regular=True, unique=True)
    null_curvatures = scaled(at.jacobian_rate[rows.index], rows.factors).T @ dependence.null
    varies = np.abs(null_curvatures.data).max(initial=0.0) > 0
    forces = abs(at.jacobian).T @ np.abs(at.y)
    if (
        varies
        and not own.negative
        and probe.precision.clear * forces.max() > np.abs(at.gradient).max()
    ):
        # Multipliers that cancel leave so much roundoff in the Hessian that it only seems flat.
        return SecondOrder(regular=False)
    sufficient: bool | None = own.positive
    descends = own.negative
    cuts, found = [], own
    y, signed = rows.multipliers, ~rows.is_equality
    unit = max(np.abs(y).max(initial=0.0), at.force_size.max())
    # Each direction that fails is a linear constraint on the multipliers that might succeed.
    while varies and found.witness is not None:
        d = found.witness
        along = rows.factors * (probe.at(at.x, at.y, d).jacobian_rate[rows.index] @ d)
        cuts.append((d @ (at.hessian @ d), along @ dependence.null, noise @ d**2))
        values, slopes, floors = map(np.array, zip(*cuts, strict=True))
        width = slopes.shape[1]
        best = maximize(
            np.eye(1, width + 1, width)[0],
            sp.block_array([[-slopes, np.ones((len(cuts), 1))], [-dependence.null[signed], None]]),
            np.concatenate([values, y[signed]]) / unit,
            [(-_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER)] * width + [(None, 1.0)],
        )
        if best is None or len(cuts) > _MOST_CUTS:
            raise Unsolved
        floor = floors.max() + unit * dependence.noise * np.abs(along).max() * np.abs(best).sum()
        if unit * best[-1] <= floor:
            sufficient, descends = False, len(cuts) == 1 and unit * best[-1] < -floor
            break
        other = at.y.copy()
        other[rows.index] = rows.factors * (y + unit * (dependence.null @ best[:-1]))
        found, noise = curvature(probe.at(at.x, other))
        sufficient, descends = found.positive, False
    if sufficient:
        return SecondOrder(True, regular=False, unique=True)
    if own.ray is not None and (probe.is_affine or _leads_to_a_solution(probe, at, own.ray)):
        return SecondOrder(sufficient, descends, False, False, own.ray)
    return SecondOrder(sufficient, descends, own.isolated, own.isolated or None)


def _noise(probe: Probe, at: Local, beyond: np.ndarray) -> np.ndarray:
    """For each unknown, the curvature that cannot be told from 0. Newton's step leads `beyond`."""
    precision = probe.precision
    # The objective's curvature may cancel that of the rows, and leave the roundoff of both.
    terms = np.maximum(largest(at.hessian), abs(at.jacobian_rate).T @ np.abs(at.y))
    terms = np.maximum(terms, precision.clear * at.force_size / at.size)
    if probe.is_affine:
        return precision.zero * terms
    change = abs(probe.at(beyond, at.y).hessian - at.hessian).sum(axis=1)
    uncertainty = precision.zero + min(ERROR_BOUND * at.error, precision.clear)
    return uncertainty * terms + _VANISHING * np.nan_to_num(change, posinf=0.0)


def _leads_to_a_solution(probe: Probe, at: Local, ray: np.ndarray) -> bool:
    """Whether Newton's method, started some way along the ray, finds a solution there."""
    ray = ray / np.abs(ray / at.size).max()
    rates = at.jacobian @ ray
    blocking = (rates > 0) & (at.slack > probe.precision.clear)
    stride = min(_STRIDE, (-at.rows[blocking] / rates[blocking]).min(initial=np.inf) / 2)
    start = probe.at(probe.followed(at.x + stride * ray), at.y)
    if not start.is_finite:
        return False
    end = refine(probe, start).at
    stayed = np.abs((end.x - at.x) / at.size).max() > stride / 2
    return bool(stayed and end.error <= probe.precision.zero * stride / _STRIDE)
