"""The LCPs of Siconos that have a known solution, many not monotone, at default settings."""

import functools
from pathlib import Path

import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import add_collection_options, make_parser, select
from benchmarks.harness.verdicts import Result, judge_solvable, run_and_count
from benchmarks.judge import SOLVED_ERROR
from benchmarks.problems.siconos import load, solvable


def attempt(name, data) -> Result:
    """Solve one problem, and judge it by its natural residual."""
    M, q, lb = load(data, name)
    solution = jd.solve(jd.LCP(M, q, lb))
    x = np.asarray(solution.x)
    residual = np.abs(np.minimum(x - lb, M @ x + q)).max()
    return judge_solvable(name, solution, residual, SOLVED_ERROR)


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding lcp/")
    add_collection_options(parser, time_limit=120)
    options = parser.parse_args()
    try:
        names = select(parser, options.only, solvable(options.data))
    except OSError as error:
        parser.error(f"--data: {error}")
    task = functools.partial(attempt, data=options.data)
    run_and_count(task, names, options, lambda name: ("Siconos", [name]))


if __name__ == "__main__":
    main()
