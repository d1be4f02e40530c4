"""Netlib's feasible and infeasible LPs, as sparse problems at default settings, beside PIQP.

Right is a success with the known objective to 1e-6, or INFEASIBLE where that is so. Any other
success, INFEASIBLE or UNBOUNDED is false. Speeds are compared on the feasible problems where both
answers have the objective and the rows to 1e-6, whatever their status.
"""

import dataclasses
import functools
from collections import Counter
from pathlib import Path

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import (
    TOL,
    add_collection_options,
    make_parser,
    positive_int,
    select,
)
from benchmarks.harness.runtime import pin_to_one_core
from benchmarks.harness.table import print_table
from benchmarks.harness.verdicts import VERDICTS, Result, judge_solvable
from benchmarks.peers.sparse_piqp import Run, report_speed, run_ours, run_piqp, show_runs

KINDS = ("feasible", "infeasible")
SIDES = ("ours", "piqp")


def objective_error(problem, x):
    """That of the objective, relative to max(1, |the optimum|)."""
    return abs(problem.c @ x + problem.offset - problem.optimum) / max(1, abs(problem.optimum))


def error_of(problem, x, _multipliers):
    """The larger of that and the violation of a row or a bound, relative to max(1, its terms)."""
    import numpy as np

    x = np.asarray(x)
    rows, terms = problem.A @ x, abs(problem.A) @ abs(x)
    violations = (
        np.maximum(problem.row_lb - rows, rows - problem.row_ub) / np.maximum(1, terms),
        np.maximum(problem.lb - x, x - problem.ub) / np.maximum(1, abs(x)),
    )
    return np.concatenate([[objective_error(problem, x)], *violations]).max()


def attempt(task, data) -> tuple[Result | None, Run]:
    """One side's run on one problem, and our verdict. Each side has the time limit to itself."""
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.judge import SOLVED_ERROR
    from benchmarks.problems.netlib import load

    name, side = task
    problem = load(data, name)
    judge = functools.partial(error_of, problem)
    if side == "piqp":
        return None, run_piqp(problem.piqp_arrays(), TOL, judge)
    if problem.optimum is not None:
        run, solution = run_ours(problem.lp(), TOL, judge)
        error = objective_error(problem, np.asarray(solution.x))
        return judge_solvable(name, solution, error, SOLVED_ERROR), run
    solution = jd.solve(problem.lp())
    result = Result(name, "right", jd.Status(int(solution.status)).name, int(solution.iterations))
    if result.status != "INFEASIBLE":
        verdict = "false" if solution.success or result.status == "UNBOUNDED" else "failed"
        result = dataclasses.replace(result, verdict=verdict, detail="it is infeasible")
    return result, Run()


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding netlib/")
    parser.add_argument("--largest", type=positive_int, help="the most nonzeros in a problem")
    parser.add_argument("--every", type=positive_int, metavar="K", help="run every K-th problem")
    add_collection_options(parser, time_limit=90)
    options = parser.parse_args()
    if options.jobs == 1:
        pin_to_one_core()
    from benchmarks.judge import SOLVED_ERROR
    from benchmarks.problems.reference import read_reference

    try:
        rows = read_reference(options.data, "netlib")
    except OSError as error:
        parser.error(f"--data: {error}")
    names = select(parser, options.only, [name for name in rows if rows[name]["kind"] in KINDS])
    if options.largest:
        names = [name for name in names if int(rows[name]["nonzeros"]) <= options.largest]
    names = names[:: options.every]
    feasible = [name for name in names if rows[name]["kind"] == "feasible"]
    tasks = [(n, side) for n in names for side in SIDES if side == "ours" or n in feasible]
    counts, runs = {kind: Counter() for kind in KINDS}, {}

    def record(task, found):
        name, side = task
        if isinstance(found, Failure):
            found = Result(name, "failed", found.kind, detail=found.detail), Run()
        result, runs[task] = found
        if side == "ours":
            counts[rows[name]["kind"]][result.verdict] += 1
            if result.verdict != "right":
                print(result, flush=True)
        if all((name, each) in runs for each in SIDES):
            print(name, show_runs(*(runs[name, each] for each in SIDES)), flush=True)

    function = functools.partial(attempt, data=options.data)
    run_isolated(function, tasks, record, time_limit=options.time_limit, jobs=options.jobs)
    print()
    print_table(
        ["Set", "Problems", *map(str.capitalize, VERDICTS)],
        [[kind, tally.total(), *(tally[v] for v in VERDICTS)] for kind, tally in counts.items()],
    )
    report_speed([[runs[name, side] for side in SIDES] for name in feasible], SOLVED_ERROR)


if __name__ == "__main__":
    main()
