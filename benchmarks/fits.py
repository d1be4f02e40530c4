"""Time and memory of fits with kinks, typed the usual way, as the number of residuals grows.

Each runs on one core in a new process. Its memory is what the first call and the later ones add to
the process's peak. The error is that of the objective, relative to HiGHS's or to a lower bound.
"""

from dataclasses import dataclass

from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import in_fresh_process, peak_memory, pin_to_one_core
from benchmarks.harness.table import print_table, show
from benchmarks.harness.timing import best_of

FITS = ("absolute", "weighted", "quantile", "minimax", "hinge", "distances")


@dataclass(frozen=True)
class Cost:
    status: str
    iterations: int
    first: float
    seconds: float
    megabytes: float
    error: float


def measure(name, count, features, seed, repeats) -> Cost:
    import jax
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.problems.fits import least_value, objective, sample

    data = sample(count, features, seed)
    problem = jd.NLP(objective(name), np.zeros(features), args=jax.device_put(data), nonsmooth=True)
    before = peak_memory()
    timing = best_of(lambda: jd.solve(problem), repeats)
    megabytes, solution = (peak_memory() - before) / 1e6, timing.result
    error = abs(float(solution.value) / least_value(name, np.asarray(solution.x), *data) - 1)
    status = jd.Status(int(solution.status)).name
    return Cost(status, int(solution.iterations), timing.first, timing.best, megabytes, error)


def main():
    parser = make_parser(__doc__, solvers=())
    parser.add_argument("--counts", nargs="+", type=positive_int, default=[1000, 10_000])
    parser.add_argument("--features", type=positive_int, default=5)
    parser.add_argument("--only", nargs="+", choices=FITS, default=FITS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=positive_int, default=3, help="calls after the first")
    options = parser.parse_args()
    pin_to_one_core()

    counts, rest = sorted(options.counts), (options.features, options.seed, options.repeats)
    rows, growths = [], []
    for name in options.only:
        costs = [in_fresh_process(measure, name, count, *rest) for count in counts]
        for count, c in zip(counts, costs, strict=True):
            times = c.first, 1e3 * c.seconds, 1e6 * c.seconds / (count * c.iterations)
            rows.append(
                [name, count, c.status, c.iterations, *times, c.megabytes, f"{c.error:.0e}"]
            )
        small, large = costs[0], costs[-1]
        growths.append(
            f"- {name}: {show(counts[-1] / counts[0])} times the residuals take "
            f"{show(large.seconds / small.seconds)} times the time and "
            f"{show(large.megabytes / small.megabytes)} times the memory."
        )
    heads = ["First call, s", "Solve, ms", "µs per residual and iteration", "Memory, MB", "Error"]
    print_table(["Fit", "Residuals", "Status", "Iterations", *heads], rows)
    print("\n".join(growths))


if __name__ == "__main__":
    main()
