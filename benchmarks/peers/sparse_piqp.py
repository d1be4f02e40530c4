"""PIQP on a sparse LP or QP, timed beside `jd.solve`.

Both get the same tolerance and the processor's clock, and the best of a few solves counts. Neither
side's set-up is timed: not our first call, which orders and compiles, nor PIQP's `setup`.
"""

import math
import statistics
import time
from typing import NamedTuple

from benchmarks.harness.table import median, print_table, show
from benchmarks.harness.timing import timed

# Solves are repeated this often, or until they have taken this many seconds.
REPEATS = 5
PATIENCE = 1.0

# Under a limit on the process's time its clock may count whole ticks, so a quick solve is timed in
# runs of this many seconds.
SHORTEST_RUN = 0.05


class Run(NamedTuple):
    """A solve's error by the benchmark's own judge, and its cost."""

    error: float = math.inf
    iterations: float = math.nan
    seconds: float = math.nan
    set_up: float = math.nan


def best_time(call):
    """The least seconds that `call` takes, and its result."""
    best, spent = math.inf, 0.0
    for _ in range(REPEATS):
        seconds, calls = 0.0, 0
        while seconds < SHORTEST_RUN:
            elapsed, result = timed(call, time.process_time)
            seconds, calls = seconds + elapsed, calls + 1
        best, spent = min(best, seconds / calls), spent + seconds
        if spent >= PATIENCE:
            break
    return best, result


def run_ours(problem, tol, judge):
    """Our `Run` and the solution. `judge(x, multipliers)` is the error of an answer."""
    import jaxopt_degen as jd

    set_up, _ = timed(lambda: jd.solve(problem, tol=tol, max_iter=0), time.process_time)
    seconds, solution = best_time(lambda: jd.solve(problem, tol=tol))
    error = judge(solution.x, solution.multipliers)
    return Run(float(error), int(solution.iterations), seconds, set_up), solution


def run_piqp(arrays, tol, judge):
    """PIQP's `Run` on the arguments of its `setup`. `tol` is absolute and relative, as ours is."""
    from benchmarks.judge import Multipliers
    from benchmarks.peers.quadratic import piqp_solver

    solver = piqp_solver(tol, dense=False)
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol
    set_up, _ = best_time(lambda: solver.setup(*arrays))
    seconds, _ = best_time(solver.solve)
    result = solver.result
    error = judge(result.x, Multipliers(result.y, result.z_u, result.z_bl, result.z_bu))
    return Run(float(error), result.info.iter, seconds, set_up)


def show_runs(*runs):
    return " | ".join(f"{run.error:.0e} in {run.iterations}, {run.seconds:.4f} s" for run in runs)


def report_speed(pairs, allowed):
    """Print how our runs compare with PIQP's, on the problems where both errors are `allowed`."""
    both = [pair for pair in pairs if all(run.error <= allowed for run in pair)]
    rows = [
        [
            name,
            sum(pair[side].error <= allowed for pair in pairs),
            median(pair[side].iterations for pair in both),
            float(sum(pair[side].seconds for pair in both)),
            median(pair[side].set_up for pair in both),
        ]
        for side, name in enumerate(("jd.solve", "PIQP"))
    ]
    heads = [f"Error at most {allowed:g}", "Median iterations", "Total s", "Median set-up, s"]
    print_table([f"Of {len(pairs)}", *heads], rows)
    if both:
        speed = statistics.geometric_mean(theirs.seconds / ours.seconds for ours, theirs in both)
        print(f"- On the {len(both)} that both solve: {show(speed)} times PIQP's speed", end=" ")
        print("(geometric mean). The last three columns are for those too.")
