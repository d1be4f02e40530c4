"""NIST's nonlinear regressions from both starts, as plain sums of squares at default settings.

Right is a success with four certified digits in every parameter. A success elsewhere is a
relabelling (a strict minimum with the certified objective), another strict local minimum, a point
on a plateau (flat, but no strict minimum), or false.
"""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import jaxopt_degen as jd
from benchmarks.harness.options import add_collection_options, make_parser, make_solver, select
from benchmarks.harness.verdicts import Result, judge_solvable, run_and_count
from benchmarks.problems.nist import load
from benchmarks.problems.reference import read_reference

VERDICTS = ("right", "relabelling", "local minimum", "plateau", "false", "failed")

# Four digits, of the parameters and so of a Newton step that counts as tiny.
RIGHT = 1e-4

# Objectives this close, relatively, are the same; and a relative slope this small is flat.
NEGLIGIBLE = 1e-6

# SciPy's defaults stop short of four digits on the ill-conditioned problems.
PEER_OPTIONS = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}

EPS = np.finfo(float).eps


def classify(problem, b):
    """What kind of point `b` is, given that it is not the certified one."""
    value, gradient = jax.jit(jax.value_and_grad(problem.objective))(b)
    scale = np.where(b == 0, 1, np.abs(b))
    gradient = scale * np.asarray(gradient)
    hessian = np.outer(scale, scale) * np.asarray(jax.jit(jax.hessian(problem.objective))(b))
    if not np.isfinite(hessian).all():
        return "false"
    # Lanczos1 fits its data to roundoff, so its objective has no relative accuracy.
    noise = NEGLIGIBLE * problem.certified_objective + EPS * problem.y @ problem.y
    same = abs(value - problem.certified_objective) <= noise
    curvatures = np.linalg.eigvalsh(hessian)
    definite = curvatures[0] > b.size * EPS * curvatures[-1]
    if definite and np.abs(np.linalg.solve(hessian, gradient)).max() <= RIGHT:
        return "relabelling" if same else "local minimum"
    return "plateau" if not same and np.abs(gradient).max() <= NEGLIGIBLE * value else "false"


def _error(problem, b):
    return float(np.abs(b / problem.certified - 1).max())


def _explain(result, problem, b):
    """The result of a success that is not at the certified point."""
    detail = f"objective {problem.objective(b):.8g}, certified {problem.certified_objective:.8g}"
    return dataclasses.replace(result, verdict=classify(problem, b), detail=detail)


def _ours(label, problem, start, solver_name):
    solution = jd.solve(jd.NLP(problem.objective, start), make_solver(solver_name))
    b = np.asarray(solution.x)
    result = judge_solvable(label, solution, _error(problem, b), RIGHT)
    return _explain(result, problem, b) if solution.success and result.error > RIGHT else result


def _scipy(label, problem, start):
    """A peer's answer is right by its error, whatever its exit code."""
    residuals, jacobian = jax.jit(problem.residuals), jax.jit(jax.jacfwd(problem.residuals))
    fit = scipy.optimize.least_squares(
        lambda b: np.array(residuals(b)), start, lambda b: np.array(jacobian(b)), **PEER_OPTIONS
    )
    error = _error(problem, fit.x)
    verdict = "right" if error <= RIGHT else "failed"
    result = Result(label, verdict, f"exit code {fit.status}", fit.njev, error)
    return _explain(result, problem, fit.x) if fit.success and error > RIGHT else result


def labels(name, solver_name):
    return [f"{name}, start {start}, {solver_name}" for start in (1, 2)]


def attempt(case, data) -> list[Result]:
    """The results from both starts. `case` is a problem's name and a solver's, or "scipy"."""
    name, solver_name = case
    problem = load(data, name)
    solve = _scipy if solver_name == "scipy" else functools.partial(_ours, solver_name=solver_name)
    starts = zip(labels(*case), problem.starts, strict=True)
    return [solve(label, problem, start) for label, start in starts]


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding nist/")
    parser.add_argument(
        "--peers", nargs="*", choices=["scipy"], default=[], help="also run SciPy's least_squares"
    )
    add_collection_options(parser, time_limit=120)
    options = parser.parse_args()
    try:
        names = select(parser, options.only, read_reference(options.data, "nist"))
    except OSError as error:
        parser.error(f"--data: {error}")
    cases = [(name, solver) for solver in (options.solver, *options.peers) for name in names]
    task = functools.partial(attempt, data=options.data)
    run_and_count(task, cases, options, lambda case: (case[1], labels(*case)), VERDICTS)


if __name__ == "__main__":
    main()
