"""The small constrained CUTEst problems at default settings, beside IPOPT and Uno.

Solved is an error of at most 1e-6: for a peer whatever its exit code, and for us with success too.
Peers get exact derivatives from JAX and 3,000 iterations, and IPOPT's bounds are not relaxed. They
run at our tolerance of 1e-8, or at 1e-12 if their name ends in -tight.

Compiling is timed for nobody. Our seconds include the problem's functions, and a peer's leave them
out, since it calls them through Python. A peer whose callbacks use up the time is undecided.
"""

import functools
import math
import signal
import statistics
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import jax

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import (
    TOL,
    add_collection_options,
    add_hessian_option,
    make_parser,
    make_solver,
    positive_int,
    select,
)
from benchmarks.harness.table import median, print_table
from benchmarks.harness.timing import timed
from benchmarks.harness.verdicts import Result
from benchmarks.judge import is_false_success, is_solved, nlp_error
from benchmarks.peers import nonlinear
from benchmarks.peers.callbacks import Callbacks
from benchmarks.problems.cutest import load, small_set
from benchmarks.problems.units import from_units, in_units, random_units

# Objectives this close, relative to max(1, |the peers'|), are equal. Two answers that both pass the
# judge can differ by several times its 1e-6.
EQUAL_OBJECTIVE = 1e-5

OURS = "jd.solve"
TIGHT = 1e-12
PEERS = (*nonlinear.PEERS, *(f"{peer}-tight" for peer in nonlinear.PEERS))


@dataclass(frozen=True)
class Outcome:
    status: str
    success: bool = False
    error: float = math.inf
    value: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    callback_seconds: float | None = None  # None for us, whose seconds include the functions
    detail: str = ""

    @property
    def solved(self):
        return is_solved(self.success or self.callback_seconds is not None, self.error)

    @property
    def false_success(self):
        return is_false_success(self.success, self.error)


@functools.lru_cache(maxsize=1)
def _prepared(entry, redundant, seed):
    """What the solvers of one problem share: the problem, its judge, and the peers' callbacks."""
    problem = load(entry.name, entry.module, redundant, seed)
    judge = jax.jit(lambda x, m: (nlp_error(problem, x, m), problem.objective(x)))
    return problem, judge, functools.cache(lambda: Callbacks(problem, sparse=True))


def attempt(task, options) -> Outcome:
    """One solver's run on one problem. Set-up has the time limit, and then the solve has it."""
    entry, solver = task
    problem, judge, callbacks = _prepared(entry, options.redundant, options.seed)
    if solver == OURS:
        return _ours(entry.name, problem, judge, options)
    callbacks().compile(options.hessian != "approximate")
    # As long again for the callbacks, and then time to stop and be judged.
    limit, peer = options.time_limit, solver.removesuffix("-tight")
    signal.setitimer(signal.ITIMER_PROF, 3 * limit)
    tol = TOL if peer == solver else TIGHT
    answer, own, outside = nonlinear.run(peer, callbacks(), tol, 2 * limit, options.hessian)
    error, value = map(float, judge(answer.x, answer.multipliers))
    status = "SOLVED" if answer.success else "FAILED"
    if not is_solved(True, error) and own + outside >= 2 * limit:
        status = "TIMEOUT" if own >= limit else "UNDECIDED"
    return Outcome(status, bool(answer.success), error, value, answer.iterations, own, outside)


def _ours(name, problem, judge, options):
    """With `--units` the problem is solved in random ones, and judged in the original ones."""
    import jaxopt_degen as jd

    drawn = random_units(problem, name, options.seed) if options.units else None
    posed = in_units(problem, drawn) if options.units else problem
    solver = make_solver(options.solver)
    solve = jax.jit(lambda: jd.solve(posed.nlp(options.hessian), solver)).lower().compile()
    signal.setitimer(signal.ITIMER_PROF, options.time_limit)
    seconds, solution = timed(solve)
    answer = solution.x, solution.multipliers
    error, value = map(float, judge(*(from_units(*answer, drawn) if options.units else answer)))
    status = jd.Status(int(solution.status)).name
    return Outcome(status, bool(solution.success), error, value, int(solution.iterations), seconds)


def run(entries, options):
    """The outcomes, by solver and then by the problem's name."""
    outcomes = {solver: {} for solver in (OURS, *options.peers)}

    def record(task, outcome):
        entry, solver = task
        if isinstance(outcome, Failure):
            # A peer stops by itself, so one that had to be stopped may have been in its set-up.
            undecided = solver != OURS and outcome.kind == "TIMEOUT"
            outcome = Outcome("UNDECIDED" if undecided else outcome.kind, detail=outcome.detail)
        outcomes[solver][entry.name] = outcome
        if not outcome.solved and (solver == OURS or outcome.detail):
            verdict = "false" if outcome.false_success else "failed"
            ending = outcome.status, outcome.iterations, outcome.error, outcome.detail
            print(Result(f"{entry.name}, {solver}", verdict, *ending), flush=True)

    tasks = [(entry, solver) for entry in entries for solver in outcomes]
    function = functools.partial(attempt, options=options)
    run_isolated(function, tasks, record, time_limit=options.time_limit, jobs=options.jobs)
    return outcomes


def compare_objective(value, peer):
    if abs(value - peer) <= EQUAL_OBJECTIVE * max(1, abs(peer)):
        return "equal"
    return "better" if value < peer else "worse"


def _beside(ours, theirs):
    """The figures on the problems that both solve."""
    both = [(ours[name], run) for name, run in theirs.items() if run.solved and ours[name].solved]
    verdicts = Counter(compare_objective(a.value, b.value) for a, b in both)
    own = [b.seconds / a.seconds for a, b in both]
    whole = [(b.seconds + b.callback_seconds) / a.seconds for a, b in both]
    return [
        len(both),
        *(median(pair[side].iterations for pair in both) for side in (0, 1)),
        verdicts["better"],
        verdicts["worse"],
        *(statistics.geometric_mean(speeds) if both else None for speeds in (own, whole)),
    ]


def report(outcomes, quiet):
    def counts(runs):
        return [
            sum(run.solved for run in runs),
            sum(run.solved and run.success for run in runs),
            sum(run.false_success for run in runs),
            *(sum(run.status == status for run in runs) for status in ("TIMEOUT", "UNDECIDED")),
        ]

    print()
    ours, peers = outcomes[OURS], {s: runs for s, runs in outcomes.items() if s != OURS}
    heads = ["Solved", "Solved and claimed", "False successes", "Out of time", "Undecided"]
    rows = [[solver, *counts(runs.values())] for solver, runs in outcomes.items()]
    print_table([f"Of {len(ours)}", *heads], rows)
    if not peers:
        return
    solved = {name for name, run in ours.items() if run.solved}
    by_peer = {name for runs in peers.values() for name, run in runs.items() if run.solved}
    for who, names in (("a peer", by_peer - solved), ("us", solved - by_peer)):
        print(f"- Solved only by {who}: {', '.join(sorted(names)) or 'none'}.")
    print()
    heads = ["Both solve", "Our median iterations", "Its median iterations", "Our objective better"]
    heads += ["Ours worse", "Our speed over its own", "With its callbacks"]
    shown = slice(None if quiet else -2)  # Times count only from a quiet machine.
    rows = [[peer, *_beside(ours, runs)][shown] for peer, runs in peers.items()]
    print_table(["Peer", *heads][shown], rows)


def parser_for(description, peers, time_limit):
    parser = make_parser(description)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding cutest.csv")
    parser.add_argument("--every", type=positive_int, default=1, help="run every nth problem")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=peers)
    add_hessian_option(parser)
    add_collection_options(parser, time_limit)
    parser.set_defaults(redundant=False, units=False, seed=0)
    return parser


def compare(parser, options, read):
    """Run and report those of the entries in `read(folder)` that the options choose."""
    try:
        entries = {entry.name: entry for entry in read(options.data)}
    except OSError as error:
        parser.error(f"--data: {error}")
    names = select(parser, options.only, entries)[:: options.every]
    report(run([entries[name] for name in names], options), options.jobs == 1)


def main():
    parser = parser_for(__doc__, (*nonlinear.PEERS, "ipopt-tight"), time_limit=60)
    parser.add_argument(
        "--redundant",
        action="store_true",
        help="the problems that a peer solves, with every row implied twice and the start moved",
    )
    parser.add_argument(
        "--units",
        action="store_true",
        help="the problems that a peer solves, in random units and without the peers",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the moved starts and the units")
    options = parser.parse_args()
    if options.units:
        options.peers = ()
    compare(parser, options, lambda data: small_set(data, options.redundant or options.units))


if __name__ == "__main__":
    main()
