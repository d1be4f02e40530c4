"""The constrained CUTEst problems of size 1,001 to 20,000 at default settings, beside IPOPT."""

import functools
import random
from pathlib import Path

from benchmarks.cutest import Outcome, attempt
from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.table import median, print_table
from benchmarks.harness.timing import timed
from benchmarks.judge import nlp_error
from benchmarks.problems.cutest import load, read_index

SIZES = range(1001, 20001)
SOLVERS = ("jd.solve", "ipopt")


def ipopt_attempt(entry) -> Outcome:
    from benchmarks.peers import ipopt

    problem = load(entry.name, entry.module)
    # Relaxed bounds would fail the judge's test of feasibility or of complementarity.
    seconds, answer = timed(lambda: [ipopt.solve(problem, sparse=True, bound_relax_factor=0.0)])
    if answer[0] is None:
        return Outcome("REFUSED")
    x, multipliers, success, iterations = answer[0]
    error, value = float(nlp_error(problem, x, multipliers)), float(problem.objective(x))
    return Outcome("SOLVED" if success else "FAILED", success, error, value, iterations, seconds)


def either(task, solver_name):
    entry, solver = task
    return ipopt_attempt(entry) if solver == "ipopt" else attempt(entry, solver_name, False, 0)


def report(outcomes):
    solved = {s: {name for name, o in outcomes[s].items() if o.solved} for s in outcomes}
    both = set.intersection(*solved.values())
    rows = [
        [
            solver,
            len(solved[solver]),
            sum(outcome.false_success for outcome in results.values()),
            sum(outcome.status == "TIMEOUT" for outcome in results.values()),
            median(results[name].iterations for name in both),
        ]
        for solver, results in outcomes.items()
    ]
    heads = ["Solved", "False successes", "Out of time", "Median iterations where all solve"]
    print_table([f"Of {len(next(iter(outcomes.values())))}", *heads], rows)
    for solver, names in solved.items():
        print(f"- Solved only by {solver}: {', '.join(sorted(names - both)) or 'none'}.")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding cutest.csv")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these problems")
    parser.add_argument("--sample", type=positive_int, help="run only this many, drawn at random")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--jobs", type=positive_int, default=1, help="processes at a time")
    parser.add_argument("--time-limit", type=positive_int, default=120, help="set-up included, s")
    options = parser.parse_args()

    entries = [e for e in read_index(options.data) if e.n + e.m_eq + e.m_ineq in SIZES]
    entries = [entry for entry in entries if not options.only or entry.name in options.only]
    if not entries:
        parser.error("--only: no such problem in this set")
    random.Random(options.seed).shuffle(entries)
    outcomes = {solver: {} for solver in options.solvers}

    def record(task, outcome):
        entry, solver = task
        if isinstance(outcome, Failure):
            outcome = Outcome(outcome.kind, detail=outcome.detail)
        outcomes[solver][entry.name] = outcome
        print(entry.name, solver, outcome, flush=True)

    tasks = [(entry, solver) for entry in entries[: options.sample] for solver in options.solvers]
    task = functools.partial(either, solver_name=options.solver)
    run_isolated(task, tasks, record, time_limit=options.time_limit, jobs=options.jobs)
    report(outcomes)


if __name__ == "__main__":
    main()
