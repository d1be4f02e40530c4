"""The reports on solves that found no solution."""

from dataclasses import replace

import numpy as np

from jaxopt_degen.diagnostics import advice
from jaxopt_degen.diagnostics.conflict import find_complementarity_conflict, find_conflict
from jaxopt_degen.diagnostics.first_order import examine_first_order, named_pairs
from jaxopt_degen.diagnostics.hidden import without_idle
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.names import Names
from jaxopt_degen.diagnostics.pairs import find_pair_conflict, tightened
from jaxopt_degen.diagnostics.probe import Probe
from jaxopt_degen.diagnostics.refinement import Refined
from jaxopt_degen.diagnostics.report import Report, listed
from jaxopt_degen.status import Status


def examine_failure(
    status: Status, probe: Probe, at: Local, names: Names, unknowns: Names
) -> Report:
    """The report on the last point of a solve that ran out of steps or stalled."""
    near = probe.precision.clear
    violated = np.flatnonzero(at.violations > near)
    if violated.size:
        violated = violated[np.argsort(-np.abs(at.slack[violated]), kind="stable")]
        apart = probe.sides[(at.slack[probe.sides] > near).all(axis=1)]
        findings = [status.message]
        if broken := names(violated[~np.isin(violated, apart)]):
            findings.append(f"The point violates {listed(broken)}.")
        if pairs := [f"{{{u}, {v}}}" for u, v in named_pairs(apart, names)]:
            findings.append(f"Neither side is 0 in {listed(pairs)}.")
        return Report(
            status,
            differentiable=False,
            findings=tuple(findings),
            skipped=("all conditions, as the point is not feasible.",),
        )
    active = np.flatnonzero(at.is_equality | (at.slack <= near))
    probe, refined = tightened(probe, Refined(at, active, near))
    report, *_ = examine_first_order(status, *without_idle(probe, refined, names, unknowns), names)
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
    involved = (at.violations > 0) | (at.slack <= probe.precision.touching)
    return replace(
        report,
        conflict=names(np.flatnonzero(involved)),
        findings=(Status.INFEASIBLE.message,),
        skipped=("narrowing down the conflict. It lists every row that is violated or touches.",),
    )
