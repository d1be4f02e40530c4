"""Check what `diagnose` was given, and choose what to examine."""

from dataclasses import replace

import jax
import numpy as np

from jaxopt_degen.diagnostics.names import Names, row_names
from jaxopt_degen.diagnostics.report import Report, listed
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.problems.base import Flattened, Problem, flattening
from jaxopt_degen.problems.held import unknowns_of
from jaxopt_degen.problems.layout import Packing
from jaxopt_degen.problems.lcp import LCP
from jaxopt_degen.solution import Solution
from jaxopt_degen.status import KINK_ADVICE, Status

# A solution whose error has grown by this factor, and beyond doubt, is that of another problem.
_MISMATCH = 100.0


def diagnose(problem: Problem, solution: Solution) -> Report:
    """Say what is degenerate about a solution, or why there is none, and what to do about it.

    It runs on the host, for one problem at a time, and so not under `jit`, `vmap` or `grad`.

    Args:
        problem: The problem, with the data that it was solved with.
        solution: The result of `solve`, whether it succeeded or not.

    Returns:
        A `Report`, which prints as a table followed by advice.

    Raises:
        TypeError: If an argument has the wrong type or holds traced values.
        ValueError: If `solution` is a batch, or belongs to another problem.

    Example:
        >>> twice = jd.QP(jnp.eye(2), [-1.0, -2.0], A=[[1.0, 1.0], [2.0, 2.0]], b=[2.0, 4.0])
        >>> report = jd.diagnose(twice, jd.solve(twice))
        >>> report.licq, report.rank, report.dependent
        (False, 1, (('eq[0]', 'eq[1]'),))
    """
    # SciPy's optimizers take a second to import.
    from jaxopt_degen.diagnostics import examination, failure
    from jaxopt_degen.diagnostics.hidden import recover
    from jaxopt_degen.diagnostics.pairs import on_its_branch
    from jaxopt_degen.diagnostics.probe import Probe

    _check_single(problem, solution)
    solution = replace(solution, x=unknowns_of(solution.x))
    build, data = flattening(problem)
    _check_concrete((build, data))
    _check_shapes(build.outputs, solution)
    if isinstance(build.outputs.model, AffineModel):
        # Whole numbers in a matrix or a limit can move like any others.
        dtype = build.outputs.model.x0.dtype
        problem = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), problem)
        build, data = flattening(problem)
    status, layout = Status(int(solution.status)), build.outputs.layout
    names, unknowns = row_names(build.outputs), Names(x=layout.x)
    probe = Probe(build, data, (solution.x, solution.multipliers))

    def with_finding(finding: str, conflict: tuple[str, ...] = ()) -> Report:
        findings = (status.message, finding)
        return Report(status, differentiable=False, conflict=conflict, findings=findings)

    lb, ub = probe.box
    crossed = np.flatnonzero(~((lb <= ub) & (lb < np.inf) & (ub > -np.inf)))
    if status == Status.INVALID and crossed.size:
        pairs = zip(Names(lb=layout.x)(crossed), Names(ub=layout.x)(crossed), strict=True)
        finding = f"No number lies between the bounds of {listed(unknowns(crossed))}."
        return with_finding(finding, tuple(name for pair in pairs for name in pair))
    if status == Status.UNBOUNDED:
        ray = probe.start.x
        if solution.certificate is not None:
            ray = np.concatenate(
                [np.ravel(v) for v in jax.tree.leaves(solution.certificate.direction)]
            )
        return with_finding(f"Nothing stops {listed(examination.moving_unknowns(ray, unknowns))}.")
    if status == Status.INVALID:
        return Report(status, differentiable=False, findings=(status.message,))

    hides = status == Status.SOLVED and layout.lifting is not None
    if (start := recover(probe, solution) if hides else probe.start) is None:
        reason = "all conditions, as a solve from x did not find the multipliers of the kinks."
        return Report(status, findings=(status.message,), skipped=(reason,))

    kink = (f"The solve {KINK_ADVICE}",) if solution.stopped_at_kink else ()
    with np.errstate(all="ignore"):
        at = probe.at(np.asarray(start.x), np.asarray(start.y))
        if status != Status.INFEASIBLE:
            probe, at = on_its_branch(probe, at)
        limit = max(_MISMATCH * float(solution.residual), probe.precision.clear)
        if status == Status.SOLVED and not min(at.error, at.absolute_error) <= limit:
            raise ValueError(
                f"solution does not solve this problem: its error here is {at.error:.1e}. Give "
                "the problem with the same data that it was solved with."
            )
        if not at.is_finite:
            culprits = names(np.flatnonzero(~np.isfinite(at.rows + at.slopes)))
            where = listed(culprits) or "the objective or the operator, or a second derivative"
            return Report(
                status,
                differentiable=False,
                findings=(
                    status.message,
                    f"NaN or infinity at this point comes from {where}.",
                    *kink,
                ),
                skipped=("all conditions, as they need finite derivatives.",),
            )
        if status == Status.SOLVED:
            return examination.examine_solution(problem, probe, at, names, unknowns)
        if status == Status.INFEASIBLE:
            entries = Names(None, **{"(Mx + q)": layout.x}) if isinstance(problem, LCP) else None
            return failure.examine_infeasibility(probe, at, names, entries)
        report = failure.examine_failure(status, probe, at, names, unknowns)
        return replace(report, findings=(*report.findings, *kink))


def _check_single(problem: Problem, solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solution must be what jd.solve returned, not a {type(solution).__name__}. The call "
            "is jd.diagnose(problem, solution)."
        )
    _check_concrete((problem, solution))
    if np.ndim(solution.status):
        raise ValueError(
            f"solution is a batch of shape {np.shape(solution.status)}, and diagnose takes one "
            "problem. Give problem i with jax.tree.map(lambda leaf: leaf[i], solution)."
        )


def _check_concrete(tree: object) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            "diagnose needs concrete values, and these are traced. Return the solution from jit, "
            "vmap or grad, and diagnose it outside."
        )


def _check_shapes(problem: Flattened, solution: Solution) -> None:
    layout, multipliers = problem.layout, solution.multipliers
    for name, given, wanted in (
        ("x", solution.x, layout.x),
        ("multipliers.eq", multipliers.eq, layout.eq),
        ("multipliers.ineq", multipliers.ineq, layout.ineq),
        ("multipliers.pairs", multipliers.pairs, layout.pairs or Packing.of(None)),
    ):
        given = Packing.of(jax.tree.map(np.asarray, given))
        if given != wanted:
            raise ValueError(
                f"solution.{name} has shapes {given} where this problem has {wanted}. Give the "
                "problem that it is the solution of."
            )
