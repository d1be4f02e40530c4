"""Run the checks that suit a solution's status, and put their results into a `Report`."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from jaxopt_degen.diagnostics import advice
from jaxopt_degen.diagnostics.conflict import find_complementarity_conflict, find_conflict
from jaxopt_degen.diagnostics.dependence import Dependence, Rows, find_dependence, groups
from jaxopt_degen.diagnostics.hidden import count_kinks, without_idle
from jaxopt_degen.diagnostics.linear import Unsolved
from jaxopt_degen.diagnostics.local import Local, Probe
from jaxopt_degen.diagnostics.multipliers import MultiplierSet, examine_multipliers
from jaxopt_degen.diagnostics.names import Names
from jaxopt_degen.diagnostics.pairs import biactive_pairs, find_pair_conflict, tightened
from jaxopt_degen.diagnostics.refinement import Refined, refine
from jaxopt_degen.diagnostics.report import Report, listed
from jaxopt_degen.diagnostics.second_order import SecondOrder, examine_second_order
from jaxopt_degen.diagnostics.separation import Separation, examine_separation
from jaxopt_degen.diagnostics.stationarity import Stationarity, examine_stationarity
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.status import Status

# The multipliers diverge if gradients that vanish at the solution carry this share of the force.
_CARRIED_SHARE = 0.01

# An unknown is named as moving along a direction if its entry is this share of the largest.
_MOVING_SHARE = 1e-3


def examine_solution(
    problem: Problem, probe: Probe, given: Local, names: Names, unknowns: Names
) -> Report:
    """The report on a successful solve."""
    probe, refined = tightened(probe, refine(probe, given))
    probe, refined = without_idle(probe, refined, names, unknowns)
    report, rows, dependence, multipliers = _first_order(Status.SOLVED, probe, refined, names)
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
        found = examine_stationarity(rows, dependence, places, refined.least_push)
        report = _with_stationarity(report, found, names(rows.index[found.released]))
        bound = found.kind == "strong" or found.firm
        if found.kind == "strong" and biactive.size:
            # As inequalities these sides allow every branch, and still have a multiplier.
            probe, y = probe.holding(np.setdiff1d(rows.index, biactive)), refined.at.y.copy()
            y[rows.index] = rows.factors * found.y
            rows = Rows.of(probe.at(refined.at.x, y), rows.index)
            multipliers = examine_multipliers(rows, dependence, refined.least_push)
    falls = bool(probe.sides.size and found.released.size)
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
    conditions += [not falls, bound or None]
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
    moved = np.abs((refined.at.x - given.x) / given.size)[
        unknowns.has(np.arange(given.x.size))
    ].max()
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


def examine_failure(
    status: Status, probe: Probe, at: Local, names: Names, unknowns: Names
) -> Report:
    """The report on the last point of a solve that ran out of steps or stalled."""
    near = probe.precision.clear
    violated = np.flatnonzero(np.where(at.is_equality, np.abs(at.room), -at.room) > near)
    if violated.size:
        violated = violated[np.argsort(-np.abs(at.room[violated]), kind="stable")]
        apart = probe.sides[(at.room[probe.sides] > near).all(axis=1)]
        findings = [status.message]
        if broken := names(violated[~np.isin(violated, apart)]):
            findings.append(f"The point violates {listed(broken)}.")
        if pairs := [f"{{{u}, {v}}}" for u, v in _named_pairs(apart, names)]:
            findings.append(f"Neither side is 0 in {listed(pairs)}.")
        return Report(
            status,
            differentiable=False,
            findings=tuple(findings),
            skipped=("all conditions, as the point is not feasible.",),
        )
    active = np.flatnonzero(at.is_equality | (at.room <= near))
    probe, refined = tightened(probe, Refined(at, active, near))
    report, *_ = _first_order(status, *without_idle(probe, refined, names, unknowns), names)
    return replace(
        report,
        differentiable=False,
        findings=(status.message, *report.findings),
        skipped=(*report.skipped, "the conditions that need multipliers, as x is no solution."),
    )


def examine_infeasibility(probe: Probe, at: Local, names: Names, entries: Names | None) -> Report:
    """The report on an infeasible problem. `entries` names those of `Mx + q` if it is an LCP."""
    conflict: tuple[str, ...] = ()
    if entries is None:
        rows = find_conflict(probe, at)
        conflict = () if rows is None else names(rows)
        if rows is None and (found := find_pair_conflict(probe, at)) is not None:
            finding = advice.on_pair_conflict(names(found[0]), names(np.setdiff1d(*found[::-1])))
            conflict = names(np.union1d(*found))
            return Report(
                Status.INFEASIBLE, differentiable=False, conflict=conflict, findings=(finding,)
            )
    elif (both := find_complementarity_conflict(probe, at)) is not None:
        conflict = entries(both[1]) + names(both[0])
    report = Report(Status.INFEASIBLE, differentiable=False, conflict=conflict)
    if conflict:
        return replace(report, findings=(advice.on_conflict(conflict, not probe.is_affine),))
    violations = np.where(at.is_equality, np.abs(at.room), -at.room)
    involved = (violations > 0) | (at.room <= probe.precision.touching)
    return replace(
        report,
        conflict=names(np.flatnonzero(involved)),
        findings=(Status.INFEASIBLE.message,),
        skipped=("narrowing down the conflict. It lists every row that is violated or touches.",),
    )


def moving_unknowns(direction: np.ndarray, unknowns: Names) -> tuple[str, ...]:
    return unknowns(np.flatnonzero(np.abs(direction) > _MOVING_SHARE * np.abs(direction).max()))


def _named_pairs(pairs: np.ndarray, names: Names) -> tuple[tuple[str, str], ...]:
    return tuple(zip(names(pairs[:, 0]), names(pairs[:, 1]), strict=True))


def _named_groups(combinations: Any, rows: Rows, names: Names) -> tuple[tuple[str, ...], ...]:
    return tuple(filter(None, (names(rows.index[members]) for members, _ in groups(combinations))))


def _first_order(
    status: Status, probe: Probe, refined: Refined, names: Names
) -> tuple[Report, Rows, Dependence, MultiplierSet]:
    """The part of a report that the gradients of the active rows decide."""
    rows = Rows.of(refined.at, refined.active)
    dependence = find_dependence(rows)
    multipliers = examine_multipliers(rows, dependence, refined.least_push)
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
        biactive=_named_pairs(biactive_pairs(probe, rows.index), names),
        skipped=tuple(skipped),
    )
    findings = tuple(advice.on_rows(report, dependence.least))
    return replace(report, findings=findings), rows, dependence, multipliers


def _multipliers_diverge(rows: Rows, dependence: Dependence) -> bool:
    """Whether stationarity rests on gradients that are 0 at the solution itself."""
    at, y = rows.at, rows.multipliers
    fading = np.where(rows.flat, y, dependence.vanishing @ (dependence.vanishing.T @ y))
    carried = np.abs(at.jacobian[rows.index].T @ (rows.factors * fading))
    force = np.abs(at.gradient)
    significant = force > at.precision.clear * min(1.0, at.resistance.max())
    return bool(np.any(significant & (carried > _CARRIED_SHARE * force.max())))
