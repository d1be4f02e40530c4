"""The constraint qualifications: what the gradients of the active rows decide."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxopt_degen.diagnostics import advice
from jaxopt_degen.diagnostics.dependence import Dependence, Rows, find_dependence, groups
from jaxopt_degen.diagnostics.multipliers import MultiplierSet, examine_multipliers
from jaxopt_degen.diagnostics.names import Names
from jaxopt_degen.diagnostics.pairs import biactive_pairs
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import Refined
from jaxopt_degen.diagnostics.report import Report
from jaxopt_degen.status import Status

# The multipliers diverge if gradients that vanish at the solution carry this share of the force.
_CARRIED_SHARE = 0.01


def examine_first_order(
    status: Status, probe: Probe, refined: Refined, names: Names
) -> tuple[Report, Rows, Dependence, MultiplierSet]:
    """The part of a report that the gradients of the active rows decide."""
    rows = Rows.of(refined.at, refined.active)
    dependence = find_dependence(rows)
    multipliers = examine_multipliers(rows, dependence, refined.least_dual)
    nullity, skipped = dependence.null.shape[1], []
    diverge = _multipliers_diverge(rows, dependence)
    mfcq: bool | None = not (diverge or multipliers.unbounded.any())
    if mfcq and nullity:
        equalities = Rows.of(refined.at, rows.index[rows.is_equality])
        mfcq = find_dependence(equalities).null.shape[1] == 0
    if mfcq and multipliers.undecided.any():
        mfcq = None
        skipped.append("MFCQ, as the groups of dependent rows are too large.")
    if not dependence.complete:
        skipped.append(
            "the rank and the groups of dependent rows, as they are too many to separate."
        )
    # The rank of the user's rows is what they add to that of any hidden ones.
    hidden = rows.index[~names.has(rows.index)]
    rank = rows.index.size - hidden.size - nullity
    if nullity and hidden.size:
        rank += find_dependence(Rows.of(refined.at, hidden)).null.shape[1]
    report = Report(
        status,
        licq=nullity == 0,
        mfcq=mfcq,
        differentiable=False,
        multipliers_diverge=diverge,
        active=names(rows.index),
        rank=rank if dependence.complete else None,
        dependent=_named_groups(dependence.null, rows, names) if dependence.complete else (),
        nearly_dependent=_named_groups(dependence.near, rows, names),
        biactive=named_pairs(biactive_pairs(probe, rows.index), names),
        skipped=tuple(skipped),
    )
    findings = tuple(advice.on_rows(report, dependence.least))
    return replace(report, findings=findings), rows, dependence, multipliers


def named_pairs(pairs: np.ndarray, names: Names) -> tuple[tuple[str, str], ...]:
    return tuple(zip(names(pairs[:, 0]), names(pairs[:, 1]), strict=True))


def _named_groups(combinations: Any, rows: Rows, names: Names) -> tuple[tuple[str, ...], ...]:
    return tuple(filter(None, (names(rows.index[members]) for members, _ in groups(combinations))))


def _multipliers_diverge(rows: Rows, dependence: Dependence) -> bool:
    """Whether stationarity rests on gradients that are 0 at the solution itself."""
    at, y = rows.at, rows.multipliers
    fading = np.where(rows.flat, y, dependence.vanishing @ (dependence.vanishing.T @ y))
    carried = np.abs(at.jacobian[rows.index].T @ (rows.factors * fading))
    force = np.abs(at.gradient)
    significant = force > at.precision.clear * min(1.0, at.force_size.max())
    return bool(np.any(significant & (carried > _CARRIED_SHARE * force.max())))
