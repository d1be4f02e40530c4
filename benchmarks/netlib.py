"""Netlib's feasible and infeasible LPs, as sparse problems at default settings.

Right is a success with the known objective to 1e-6, or INFEASIBLE where that is so. Any other
success, INFEASIBLE or UNBOUNDED is false.
"""

import functools
from pathlib import Path

import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import add_collection_options, make_parser, positive_int, select
from benchmarks.harness.verdicts import Result, judge_solvable, run_and_count
from benchmarks.judge import SOLVED_ERROR
from benchmarks.problems.netlib import load
from benchmarks.problems.reference import read_reference

KINDS = ("feasible", "infeasible")


def attempt(name, data) -> Result:
    """Solve one problem. The error is the objective's, relative to max(1, |the optimum|)."""
    problem = load(data, name)
    solution = jd.solve(problem.lp())
    if problem.optimum is not None:
        value = problem.c @ np.asarray(solution.x) + problem.offset
        error = abs(value - problem.optimum) / max(1, abs(problem.optimum))
        return judge_solvable(name, solution, error, SOLVED_ERROR)
    status = jd.Status(int(solution.status)).name
    if status == "INFEASIBLE":
        verdict = "right"
    else:
        verdict = "false" if solution.success or status == "UNBOUNDED" else "failed"
    return Result(name, verdict, status, int(solution.iterations), detail="it is infeasible")


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding netlib/")
    parser.add_argument("--largest", type=positive_int, help="the most nonzeros in a problem")
    add_collection_options(parser, time_limit=90)
    options = parser.parse_args()
    try:
        rows = read_reference(options.data, "netlib")
    except OSError as error:
        parser.error(f"--data: {error}")
    names = select(parser, options.only, [name for name in rows if rows[name]["kind"] in KINDS])
    if options.largest:
        names = [name for name in names if int(rows[name]["nonzeros"]) <= options.largest]
    task = functools.partial(attempt, data=options.data)
    run_and_count(task, names, options, lambda name: (rows[name]["kind"], [name]))


if __name__ == "__main__":
    main()
