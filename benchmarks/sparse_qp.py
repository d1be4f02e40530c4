"""The QPs of Maros and Meszaros as sparse matrices: accuracy and time, beside PIQP."""

import functools
import math
import statistics
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import pin_to_one_core
from benchmarks.harness.table import median, print_table, show
from benchmarks.harness.timing import timed
from benchmarks.maros_meszaros import LEVELS, OUR_TOL, piqp

# The published counts of the peers leave these out.
LEFT_OUT = ("CVXQP1_L", "CVXQP2_L", "CVXQP3_L")

# Under a limit on the processor's time its clock counts whole ticks, which shorter runs would feel.
SHORTEST_TIMED = 0.02


class Run(NamedTuple):
    error: float = math.inf
    iterations: float = math.nan
    seconds: float = math.nan
    set_up: float = 0.0


def runs(path):
    """Ours, and PIQP's at each level, in seconds of the processor. PIQP's include its set-up."""
    import jax

    import jaxopt_degen as jd
    from benchmarks.judge_convex import absolute_errors
    from benchmarks.problems.quadratic_programs import read_maros_meszaros

    data = read_maros_meszaros(path)
    solve = functools.partial(jd.solve, jd.QP(**data), tol=OUR_TOL)
    set_up, _ = timed(lambda: solve(max_iter=0), time.process_time)
    seconds, solution = timed(solve, time.process_time)
    error = max(absolute_errors(data, solution.x, solution.multipliers))
    results = [Run(float(error), int(solution.iterations), seconds, set_up)]
    jax.clear_caches()  # No two problems share a pattern.
    for level in LEVELS:
        seconds, result = timed(functools.partial(piqp, data, level), time.process_time)
        results.append(Run(*result, seconds))
    return results


def report(results):
    names = ["jd.solve", *(f"PIQP at {level:g}" for level in LEVELS)]
    rows = [
        [
            name,
            *(sum(bool(run.error <= level) for run in column) for level in LEVELS),
            median(run.iterations for run in column if run.seconds >= 0),
            sum(run.seconds for run in column if run.seconds > 0),
        ]
        for name, column in zip(names, zip(*results, strict=True), strict=True)
    ]
    heads = [*(f"At {level:g}" for level in LEVELS), "Median iterations", "Total s"]
    print_table([f"Of {len(results)}", *heads], rows)
    both = [row for row in results if max(row[0].error, row[-1].error) <= LEVELS[-1]]
    both = [row for row in both if row[-1].seconds >= SHORTEST_TIMED and row[0].seconds > 0]
    if both:
        ratio = statistics.geometric_mean(row[0].seconds / row[-1].seconds for row in both)
        print(
            f"- Time on the {len(both)} that both solve to {LEVELS[-1]:g} and that take PIQP "
            f"{SHORTEST_TIMED} s or more: {show(ratio)} times PIQP's (geometric mean)."
        )
    print(f"- Median set-up, compiling included: {show(median(r[0].set_up for r in results))} s.")


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="the folder of .mat files")
    parser.add_argument("--names", nargs="+", help="default: all 134")
    parser.add_argument("--time-limit", type=positive_int, default=300, help="seconds a problem")
    options = parser.parse_args()
    pin_to_one_core()
    paths = sorted(options.data.glob("*.mat"), key=lambda path: -path.stat().st_size)
    paths = [
        p for p in paths if (p.stem in options.names if options.names else p.stem not in LEFT_OUT)
    ]
    if not paths:
        parser.error(f"{options.data} holds no such problem")
    results = []

    def record(path, result):
        failed = isinstance(result, Failure)
        results.append([Run()] * (1 + len(LEVELS)) if failed else result)
        shown = (f"{run.error:.0e} in {run.iterations}, {run.seconds:.3f} s" for run in results[-1])
        print(path.stem, result if failed else " | ".join(shown), flush=True)

    run_isolated(runs, paths, record, time_limit=options.time_limit)
    report(results)


if __name__ == "__main__":
    main()
