"""The small constrained CUTEst problems at default settings, beside the peers' recorded results."""

import functools
import json
import math
import os
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path

import jax

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import (
    add_collection_options,
    add_hessian_option,
    make_parser,
    make_solver,
    select,
)
from benchmarks.harness.table import median, print_table, share, show
from benchmarks.harness.timing import timed
from benchmarks.harness.verdicts import Result
from benchmarks.judge import is_false_success, is_solved, nlp_error
from benchmarks.problems.cutest import load, small_set
from benchmarks.problems.units import from_units, in_units, random_units

# Objectives this close, relative to max(1, |the peers'|), are equal. Two answers that both pass the
# judge can differ by several times its 1e-6.
EQUAL_OBJECTIVE = 1e-5


@dataclass(frozen=True)
class Outcome:
    status: str
    success: bool = False
    error: float = math.inf
    value: float | None = None
    iterations: int | None = None
    seconds: float | None = None  # compiling included
    detail: str = ""

    @property
    def solved(self):
        return is_solved(self.success, self.error)

    @property
    def false_success(self):
        return is_false_success(self.success, self.error)


def attempt_with_ipopt(entry, hessian, redundant, seed) -> Outcome:
    """Its answer counts by its error, whatever its exit code."""
    from benchmarks.peers import ipopt

    problem = load(entry.name, entry.module, redundant, seed)
    answer = ipopt.solve(problem, hessian=hessian, tol=1e-10, bound_relax_factor=0.0)
    if answer is None:
        return Outcome("REFUSED")
    error = float(jax.jit(nlp_error)(problem, answer.x, answer.multipliers))
    solved = is_solved(True, error)
    value = float(jax.jit(problem.objective)(answer.x))
    return Outcome("SOLVED" if solved else "FAILED", solved, error, value, answer.iterations)


def attempt(entry, solver_name, hessian, redundant, seed, units=False) -> Outcome:
    """Solve one problem, with `units` in random ones, and judge the answer in the original ones."""
    import jaxopt_degen as jd

    problem = load(entry.name, entry.module, redundant, seed)
    drawn = random_units(problem, entry.name, seed) if units else None
    posed = in_units(problem, drawn) if units else problem
    seconds, solution = timed(lambda: jd.solve(posed.nlp(hessian), make_solver(solver_name)))
    answer = solution.x, solution.multipliers
    if units:
        answer = from_units(*answer, drawn)
    error, value = jax.jit(lambda x, m: (nlp_error(problem, x, m), problem.objective(x)))(*answer)
    return Outcome(
        status=jd.Status(int(solution.status)).name,
        success=bool(solution.success),
        error=float(error),
        value=float(value),
        iterations=int(solution.iterations),
        seconds=seconds,
    )


def run(entries, options):
    """The outcome for each entry. Each is also written, as it comes, to the output file."""
    outcomes = {}
    with open(options.output, "w") as output:

        def record(entry, outcome):
            if isinstance(outcome, Failure):
                outcome = Outcome(outcome.kind, detail=outcome.detail)
            outcomes[entry] = outcome
            if not outcome.solved:
                verdict = "false" if outcome.false_success else "failed"
                ending = outcome.status, outcome.iterations, outcome.error, outcome.detail
                print(Result(entry.name, verdict, *ending), flush=True)
            line = {"name": entry.name, "solved": outcome.solved} | asdict(outcome) | asdict(entry)
            print(json.dumps(line), file=output, flush=True)

        task = functools.partial(attempt, solver_name=options.solver, units=options.units)
        task = functools.partial(
            attempt_with_ipopt if options.ipopt else task,
            hessian=options.hessian,
            redundant=options.redundant,
            seed=options.seed,
        )
        run_isolated(task, entries, record, time_limit=options.time_limit, jobs=options.jobs)
    return {entry: outcomes[entry] for entry in entries}


def compare_objective(value, peer):
    if abs(value - peer) <= EQUAL_OBJECTIVE * max(1, abs(peer)):
        return "equal"
    return "better" if value < peer else "worse"


def report(outcomes, altered):
    def count_and_names(entries):
        names = ", ".join(entry.name for entry in entries)
        return f"{len(entries)} ({names})" if entries else "0"

    print()
    statuses = Counter(outcome.status for outcome in outcomes.values())
    by_peer = Counter(outcome.status for entry, outcome in outcomes.items() if entry.peer_solved)
    print_table(
        ["Status", "Problems", "Of which a peer solves"],
        [[status, count, by_peer[status]] for status, count in statuses.most_common()],
    )

    solved = {entry: outcome for entry, outcome in outcomes.items() if outcome.solved}
    false = [entry for entry, outcome in outcomes.items() if outcome.false_success]
    missed = [entry for entry in outcomes if entry.peer_solved and entry not in solved]
    gained = [entry for entry in solved if not entry.peer_solved]
    print(f"- Solved: {share([entry in solved for entry in outcomes])}.")
    print(f"- False successes: {count_and_names(false)}.")
    print(f"- Solved only by a peer: {count_and_names(missed)}.")
    print(f"- Solved by no peer: {count_and_names(gained)}.")

    both = [entry for entry in solved if entry.peer_solved and entry.ipopt_iterations is not None]
    print(
        f"- Median iterations on the {len(both)} that we and a peer solve: "
        f"{show(median(solved[entry].iterations for entry in both))}, "
        f"IPOPT {show(median(entry.ipopt_iterations for entry in both))}."
    )
    verdicts = {"equal": [], "better": [], "worse": []}
    for entry, outcome in solved.items():
        if entry.peer_objective is not None:
            verdicts[compare_objective(outcome.value, entry.peer_objective)].append(entry)
    print(
        f"- Objectives beside the peers': equal {len(verdicts['equal'])}, "
        f"better {count_and_names(verdicts['better'])}, worse {count_and_names(verdicts['worse'])}."
    )
    if altered:
        print("- The peers' results are for the original problems, from their own starts.")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding cutest.csv")
    parser.add_argument(
        "--redundant",
        action="store_true",
        help="the problems that a peer solves, with every row implied twice and the start moved",
    )
    parser.add_argument(
        "--units",
        action="store_true",
        help="the problems that a peer solves, with unknowns, rows and objective in random units",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the moved starts and the units")
    parser.add_argument("--ipopt", action="store_true", help="run IPOPT in place of our solver")
    add_hessian_option(parser)
    add_collection_options(parser, time_limit=300)
    parser.add_argument("--output", default=os.devnull, help="a file for a JSON line a problem")
    options = parser.parse_args()

    if options.ipopt and options.units:
        parser.error("--ipopt does not take --units")
    altered = options.redundant or options.units
    try:
        entries = small_set(options.data, altered)
    except OSError as error:
        parser.error(f"--data: {error}")
    names = select(parser, options.only, [entry.name for entry in entries])
    report(run([entry for entry in entries if entry.name in names], options), altered)


if __name__ == "__main__":
    main()
