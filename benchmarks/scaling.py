"""Time and peak memory of large hs71 sweeps, each on one core in a new process.

The peak is the whole process's: Python, JAX, the compiler, the parameters and the solutions.
"""

from dataclasses import dataclass

from benchmarks.contenders import our_sweep
from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import in_fresh_process, peak_memory, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import best_of


@dataclass(frozen=True)
class Cost:
    count: int
    seconds: float
    megabytes: float
    solved: str


def measure(count, solver_name, repeats) -> Cost:
    from benchmarks.problems.sweeps import SWEEPS

    sweep = SWEEPS["hs71"]
    params = sweep.params(count)
    call, read = our_sweep("hs71", params, solver_name)
    timing = best_of(call, repeats)
    # Read before judging, which needs memory of its own.
    megabytes = peak_memory() / 1e6
    return Cost(count, timing.best, megabytes, share(sweep.solved(params, read(timing.result))))


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--counts", nargs="+", type=positive_int, default=[100_000, 1_000_000])
    parser.add_argument("--repeats", type=positive_int, default=1, help="calls after the first")
    options = parser.parse_args()
    pin_to_one_core()

    costs = [
        in_fresh_process(measure, count, options.solver, options.repeats)
        for count in sorted(options.counts)
    ]
    print_table(
        ["Problems", "Time, s", "µs per solve", "Peak memory, MB", "Solved"],
        [
            [cost.count, cost.seconds, 1e6 * cost.seconds / cost.count, cost.megabytes, cost.solved]
            for cost in costs
        ],
    )
    small, large = costs[0], costs[-1]
    print(
        f"- {large.count:,} problems need {show(large.megabytes)} MB, and "
        f"{show(large.seconds / small.seconds)} times the time of {small.count:,}."
    )


if __name__ == "__main__":
    main()
