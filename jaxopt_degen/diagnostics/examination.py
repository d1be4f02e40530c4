"""Run the checks on a solution, and put their results into a `Report`."""

import contextlib
from dataclasses import replace

import numpy as np

from jaxopt_degen.diagnostics import advice
from jaxopt_degen.diagnostics.dependence import Rows
from jaxopt_degen.diagnostics.first_order import examine_first_order
from jaxopt_degen.diagnostics.hidden import count_kinks, without_idle
from jaxopt_degen.diagnostics.linear import Unsolved
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.multipliers import examine_multipliers
from jaxopt_degen.diagnostics.names import Names
from jaxopt_degen.diagnostics.pairs import biactive_pairs, tightened
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import refine
from jaxopt_degen.diagnostics.report import Report, listed
from jaxopt_degen.diagnostics.second_order import SecondOrder, examine_second_order
from jaxopt_degen.diagnostics.separation import Separation, examine_separation
from jaxopt_degen.diagnostics.stationarity import Stationarity, examine_stationarity
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.status import Status

# An unknown is named as moving along a direction if its entry is this share of the largest.
_MOVING_SHARE = 1e-3


def examine_solution(
    problem: Problem, probe: Probe, given: Local, names: Names, unknowns: Names
) -> Report:
    """The report on a successful solve."""
    probe, refined = tightened(probe, refine(probe, given))
    probe, refined = without_idle(probe, refined, names, unknowns)
    report, rows, dependence, multipliers = examine_first_order(
        Status.SOLVED, probe, refined, names
    )
    report = replace(report, kinks=count_kinks(probe, refined))
    report = replace(report, findings=(*advice.on_kinks(report), *report.findings))
    if report.multipliers_diverge:
        reason = "the conditions on the multipliers and the curvature, as there are no multipliers."
        return replace(report, skipped=(*report.skipped, reason))
    if refined.at.error > probe.precision.clear:
        reason = "the conditions on the multipliers and the curvature, as x is too inaccurate."
        findings = (*report.findings, advice.INACCURATE)
        return replace(report, findings=findings, skipped=(*report.skipped, reason))
    biactive, bound = biactive_pairs(probe, rows.index), True
    if probe.sides.size:
        places = np.searchsorted(rows.index, biactive)
        found = examine_stationarity(rows, dependence, places, refined.least_dual)
        report = _with_stationarity(report, found, names(rows.index[found.released]))
        bound = found.kind == "strong" or found.firm
        if found.kind == "strong" and biactive.size:
            # As inequalities these sides allow every branch, and still have a multiplier.
            probe, y = probe.holding(np.setdiff1d(rows.index, biactive)), refined.at.y.copy()
            y[rows.index] = rows.factors * found.y
            rows = Rows.of(probe.at(refined.at.x, y), rows.index)
            multipliers = examine_multipliers(rows, dependence, refined.least_dual)
    descends_on_branch = bool(probe.sides.size and found.released.size)
    skipped, second, separation = list(report.skipped), SecondOrder(), Separation()

    doubtful = multipliers.weak & multipliers.undecided
    weak = multipliers.weak & ~doubtful
    strict = False if weak.any() else None if doubtful.any() else True
    if doubtful.any():
        skipped.append(
            f"whether {listed(names(rows.index[doubtful]))} can have a positive multiplier, and "
            "with it the second-order conditions, as their groups are too large."
        )
    else:
        with contextlib.suppress(Unsolved):
            second = examine_second_order(probe, rows, dependence, weak)
        if np.isin(biactive, rows.index[weak]).all(axis=1).any() and not second.sufficient:
            # The direction that was found may take both sides of a pair from 0.
            second = SecondOrder()
        if not bound and second.unique:
            second = replace(second, unique=None)
        if second.ray is not None and not moving_unknowns(second.ray, unknowns):
            second = SecondOrder()
        if second.sufficient is None:
            skipped.append(
                "second-order sufficiency. The curvature is not clearly positive along the active "
                "rows, and the search over the critical cone and the multipliers did not end."
            )
        if second.unique is None:
            skipped.append("whether x is unique, which second derivatives leave open here.")

    ranges, low, high = {}, multipliers.low * rows.factors, multipliers.high * rows.factors
    varying = np.flatnonzero((low < high) & ~np.isclose(low, high, probe.precision.touching, 0))
    varying = varying[names.has(rows.index[varying])]
    for name, i in zip(names(rows.index[varying]), varying, strict=True):
        ranges[name] = float(low[i]), float(high[i])
    if np.isnan(low).any():
        count = np.isnan(low).sum()
        skipped.append(f"the ranges of {count:,} multipliers, whose groups are too large.")

    # A saddle point has a derivative, but it is not that of a minimum.
    regular = second.sufficient and second.regular if probe.is_minimization else second.regular
    conditions = [strict, regular, not dependence.near.shape[1], dependence.complete or None]
    conditions += [not descends_on_branch, bound or None]
    if dependence.null.shape[1] and dependence.complete and False not in conditions:
        one_sided = (~rows.is_equality & ~multipliers.unbounded) | np.isin(rows.index, biactive)
        separation = examine_separation(problem, probe, rows, dependence, one_sided)
        conditions += [not separation.kinks, None if separation.hidden else True]
        if separation.hidden and not separation.kinks:
            skipped.append(
                "whether integers, or numbers that the functions close over, can pull the "
                "dependent rows apart and make a kink. Give them as floats, in args or the bounds."
            )
    report = replace(
        report,
        strict_complementarity=strict,
        second_order_sufficient=second.sufficient,
        unique=second.unique,
        differentiable=False if False in conditions else None if None in conditions else True,
        weakly_active=names(rows.index[weak]),
        multiplier_ranges=ranges,
        separating_data=separation.data,
        skipped=tuple(skipped),
    )
    moving = () if second.ray is None else moving_unknowns(second.ray, unknowns)
    named = unknowns.has(np.arange(given.x.size))
    moved = np.abs((refined.at.x - given.x) / given.size)[named].max()
    findings = (
        *report.findings,
        *([advice.INACCURATE] if moved > probe.precision.clear else []),
        *advice.on_curvature(report, second.descends and probe.is_minimization, moving),
        *advice.on_derivative(report, bool(weak.any()), separation.kinks),
    )
    return replace(report, findings=findings)


def _with_stationarity(report: Report, found: Stationarity, released: tuple[str, ...]) -> Report:
    notes = advice.on_pairs(found.kind, released if found.released.size else None, found.complete)
    reason = "a stronger kind of stationarity, and descent on some branches, as they are too many."
    return replace(
        report,
        stationarity=found.kind,
        findings=(*notes, *report.findings),
        skipped=report.skipped if found.complete else (*report.skipped, reason),
    )


def moving_unknowns(direction: np.ndarray, unknowns: Names) -> tuple[str, ...]:
    return unknowns(np.flatnonzero(np.abs(direction) > _MOVING_SHARE * np.abs(direction).max()))
