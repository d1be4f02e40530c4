"""Throughput of a batch on one core and on several, each in a new process with no flags set."""

import os
import time
from dataclasses import dataclass

from benchmarks.contenders import OURS
from benchmarks.harness.options import add_sweep_options, make_parser, positive_int
from benchmarks.harness.runtime import in_fresh_process
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import best_of, timed


@dataclass(frozen=True)
class Cost:
    """Microseconds for each problem, by the clock and summed over the cores."""

    wall: float
    processor: float
    solved: str


def measure(sweep_name, options) -> Cost:
    from benchmarks.problems.sweeps import SWEEPS

    sweep = SWEEPS[sweep_name]
    params = sweep.params(options.count, options.seed)
    call, read = OURS[options.call](sweep_name, params, options.solver)
    timing = best_of(call, options.repeats)
    busy = min(timed(call, time.process_time)[0] for _ in range(options.repeats))
    solved = share(sweep.solved(params, read(timing.result)))
    return Cost(1e6 * timing.best / len(params), 1e6 * busy / len(params), solved)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--sweep", choices=("balls", "hs71", "parking"), default="balls")
    parser.add_argument("--call", choices=OURS, default="sweep", help="vmap is under jit")
    parser.add_argument("--cores", nargs="+", type=positive_int, default=(1, 2))
    add_sweep_options(parser, repeats=30)
    options = parser.parse_args()
    if not hasattr(os, "sched_setaffinity"):
        parser.error("this system cannot keep a process on chosen cores")
    allowed = sorted(os.sched_getaffinity(0))
    if max(options.cores) > len(allowed):
        parser.error(f"--cores: this process may use only {len(allowed)}")

    costs = {}
    for cores in sorted(options.cores):
        os.sched_setaffinity(0, allowed[:cores])
        costs[cores] = in_fresh_process(measure, options.sweep, options)
    fewest, most = min(costs), max(costs)
    gains = {cores: costs[fewest].wall / cost.wall for cores, cost in costs.items()}
    print_table(
        [f"{options.sweep}: cores", "µs per solve", "Processor µs", "Throughput", "Solved"],
        [[n, cost.wall, cost.processor, gains[n], cost.solved] for n, cost in costs.items()],
    )
    print(f"- {most} cores give {show(gains[most])} times the throughput of {fewest}.")


if __name__ == "__main__":
    main()
