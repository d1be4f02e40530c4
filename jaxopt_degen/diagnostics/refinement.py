"""Sharpen a solution, and tell which of its rows are active.

At a solver's tolerance, rows that are tangent at the solution still meet at an angle of about that
tolerance, and a small slack looks like a small multiplier. A few stabilized Newton steps take the
point to roundoff, where neither is in doubt.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.matrices import factored, inverse, norms, scaled
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.kkt.precision import ERROR_BOUND, FEW_ROUNDOFFS

# Quadratic convergence needs three steps from any tolerance, and a change of rows a few more.
_MOST_STEPS = 8


class Newton:
    """The Newton matrix on some of the rows, balanced and stabilized."""

    def __init__(self, at: Local, rows: np.ndarray, stabilization: float) -> None:
        self._columns = np.sqrt(at.size / at.force_size)
        jacobian = scaled(at.jacobian[rows], columns=self._columns)
        # A gradient that vanishes at the solution is noise, and must not be scaled up to 1.
        faint = np.maximum(1.0, at.precision.clear * at.curvatures * inverse(at.slopes))[rows]
        self._rows = inverse(norms(jacobian) * faint)
        jacobian = scaled(jacobian, self._rows)
        hessian = scaled(at.hessian, self._columns, self._columns)
        self._matrix = sp.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
        signs = np.concatenate([np.ones(at.x.size), -np.ones(rows.size)])
        self._solve = factored(self._matrix + sp.diags_array(stabilization * signs))

    def step(
        self, force: np.ndarray, offset: np.ndarray, refinements: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """`(dx, dy)` with `H dx + J' dy + force = 0` and `J dx + offset = 0`."""
        wanted = -np.concatenate([self._columns * force, self._rows * offset])
        result = self._solve(wanted)
        for _ in range(refinements):
            result += self._solve(wanted - self._matrix @ result)
        return self._columns * result[: force.size], self._rows * result[force.size :]


@dataclasses.dataclass(frozen=True)
class Refined:
    """
    Attributes:
        at: The best point.
        active: The numbers of the active rows.
        least_dual: The `dual` that a multiplier must exceed to count as positive.
    """

    at: Local
    active: np.ndarray
    least_dual: float


def refine(probe: Probe, given: Local) -> Refined:
    """Refine a solution."""
    precision, best, at = probe.precision, given, given
    for _ in range(_MOST_STEPS):
        if best.error <= FEW_ROUNDOFFS * precision.eps:
            break
        # With less stabilization, roundoff moves the point along directions where it is not unique.
        at = probe.at(*step_from(at, float(np.clip(at.error, np.sqrt(precision.eps), 1.0))))
        if not at.is_finite:
            break
        if at.error < best.error:
            best = at
    # What the solver left unresolved may mislead the derivative, so it counts as a tie.
    uncertainty = precision.touching + ERROR_BOUND * best.error
    active = np.flatnonzero(best.active(best.error) | given.active(given.error))
    return Refined(best, active, min(uncertainty, precision.clear))


def _pressed(at: Local) -> np.ndarray:
    return at.is_equality | (at.dual > at.slack)


def step_from(at: Local, stabilization: float) -> tuple[np.ndarray, np.ndarray]:
    """The stabilized Newton step on the rows that are pressed on, or that touch."""
    working = _pressed(at) | (np.maximum(at.slack, -at.dual) <= FEW_ROUNDOFFS * at.precision.eps)
    rows, y = np.flatnonzero(working), np.where(working, at.y, 0.0)
    newton = Newton(at, rows, stabilization)
    dx, dy = newton.step(at.gradient + at.jacobian.T @ y, at.rows[rows])
    y[rows] += dy
    return at.x + dx, y
