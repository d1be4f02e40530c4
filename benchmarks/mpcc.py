"""Programs with complementarity constraints at default settings, beside IPOPT and Uno.

macmpec   those with one-sided pairs and at most 70 unknowns, or as many as --unknowns says
nosbench  every second of those with at most 100 unknowns
sweep     a bilevel problem with 1,000 targets, on one core

Feasible is the rows and min(u, v) within 1e-6, and best is that with the best known objective to
1e-3, both whatever the status. Solved is a feasible point that its solver claims, or that is as
good as the best known one or as one that another solver claims. False is a claim that is not
feasible, or our INFEASIBLE or UNBOUNDED. A peer's such claim may meet its own tolerance on `u v`.
Problems that are published as infeasible are left out.

Peers get CasADi's exact derivatives, a tolerance of 1e-8, and the pairs as `u, v >= 0, u v <= 0`.
With -homotopy that is `u v <= t`, with `t` falling tenfold from 1. Set-up is timed for nobody.
"""

import functools
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import (
    add_collection_options,
    add_sweep_options,
    make_parser,
    positive_int,
    select,
)
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import median, print_table, share, show
from benchmarks.harness.timing import best_of, in_turns

ALLOWED, NEAR_BEST = 1e-6, 1e-3
UNKNOWNS = {"macmpec": (1, 70), "nosbench": (1, 100)}
PEERS = tuple(
    peer + form for peer in ("ipopt", "uno-ipopt", "uno-filtersqp") for form in ("", "-homotopy")
)


@dataclass(frozen=True)
class Run:
    status: str
    feasible: bool = False
    best: bool = False
    false: bool = False
    iterations: int = 0
    seconds: float = float("nan")
    value: float = float("nan")


def attempt(task, data, collection) -> Run:
    """One solver's run on one problem. The seconds leave out compiling and CasADi's set-up."""
    import casadi as ca
    import jax

    import jaxopt_degen as jd
    from benchmarks.peers.homotopy import ROOMS, Relaxed
    from benchmarks.problems import mpcc

    name, solver = task
    program = mpcc.load(data, name, collection)
    if solver == "jd":
        problem = program.mpcc()
        timing = best_of(jax.jit(lambda: jd.solve(problem)), 1)
        x, iterations, seconds = timing.result.x, timing.result.iterations, timing.best
        status = jd.Status(int(timing.result.status)).name
    else:
        plugin, homotopy, _ = solver.partition("-homotopy")
        x = ca.SX.sym("x", program.x0.size)
        peer = Relaxed(plugin, x, ca.SX(0, 1), program.parts(x), program.lb, program.ub)
        start = time.perf_counter()
        x, claimed, iterations = peer.solve(program.x0, (), ROOMS if homotopy else [0.0], ALLOWED)
        status, seconds = "SOLVED" if claimed else "FAILED", time.perf_counter() - start
    value, best = float(program.casadi["f"](list(map(float, x)))), program.best_known
    feasible = program.violation(x) <= ALLOWED
    at_best = feasible and best is not None and _as_good(value, best)
    false = status in ("INFEASIBLE", "UNBOUNDED") or (status == "SOLVED" and not feasible)
    return Run(status, feasible, at_best, false, int(iterations), seconds, value)


def _as_good(value, other):
    return value <= other + NEAR_BEST * max(1, abs(other))


def is_solved(run, runs):
    """Whether `run` counts as solved, given all the `runs` on its problem."""
    claimed = [other.value for other in runs if other.feasible and other.status == "SOLVED"]
    matches = bool(claimed) and _as_good(run.value, min(claimed))
    return run.feasible and (run.status == "SOLVED" or run.best or matches)


def collection(parser, options):
    from benchmarks.problems.reference import read_reference

    if options.data is None:
        parser.error(f"{options.part} needs --data")
    rows = read_reference(options.data, options.part)
    least, most = options.unknowns or UNKNOWNS[options.part]
    names = [
        name
        for name, row in rows.items()
        if least <= int(row["n"]) <= most and row.get("two_sided_pairs", "0") == "0"
        if row.get("published") != "(I)"
    ]
    names = select(parser, options.only, names[:: 2 if options.part == "nosbench" else 1])
    names = names[:: options.every]
    solvers, runs = ("jd", *options.peers), {}

    def record(task, run):
        runs[task] = run = Run(run.kind) if isinstance(run, Failure) else run
        if task[1] == "jd" and not (run.feasible and run.status == "SOLVED"):
            print(task[0], run.status, run.iterations, show(run.value), flush=True)

    function = functools.partial(attempt, data=options.data, collection=options.part)
    tasks = [(name, solver) for solver in solvers for name in names]
    run_isolated(function, tasks, record, time_limit=options.time_limit, jobs=options.jobs)

    def row(solver):
        own = [runs[name, solver] for name in names]
        solved = [is_solved(runs[n, solver], [runs[n, s] for s in solvers]) for n in names]
        counts = (sum(getattr(run, key) for run in own) for key in ("best", "feasible", "false"))
        iterations = [run.iterations for run in own]
        seconds = median(run.seconds for run, counted in zip(own, solved, strict=True) if counted)
        return [solver, sum(solved), *counts, median(iterations), sum(iterations), 1e3 * seconds]

    heads = ["Solved", "Best", "Feasible", "False"]
    heads += ["Median iterations", "All iterations", "Median ms"]
    print()
    shown = slice(None if options.jobs == 1 else -1)  # Times count only from a quiet machine.
    print_table([f"Of {len(names)}", *heads][shown], [row(solver)[shown] for solver in solvers])


def bilevel(x, target):
    """A leader sets three tolls so that the flows on four roads come near a target.

    The flows are a user equilibrium: a road carries traffic only if it is among the cheapest.
    """
    tolls, flows, least = x[:3], x[3:7], x[7]
    costs = [1 + k / 2 + (2 - k / 3) * flows[k] + flows[k] ** 2 / 4 - least for k in range(4)]
    costs = [cost + (tolls[k] if k < 3 else 0) for k, cost in enumerate(costs)]
    misses = sum((flows[k] - target[k]) ** 2 for k in range(4))
    total = sum(flows[k] for k in range(4))
    objective = misses + 0.1 * sum(tolls[k] ** 2 for k in range(3))
    return objective, total - target[4], [flows[k] for k in range(4)], costs


def sweep(options):
    import casadi as ca
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.peers.homotopy import Relaxed

    targets = np.random.default_rng(options.seed).uniform(0.1, 1.5, (options.count, 5))
    x0, lb = np.ones(8), np.array([0.0] * 3 + [-np.inf] * 5)

    def make_problem(target):
        return jd.MPCC(
            lambda x: bilevel(x, target)[0],
            x0,
            pairs=lambda x: tuple(map(jnp.stack, bilevel(x, target)[2:])),
            eq=lambda x: bilevel(x, target)[1],
            lb=lb,
        )

    x, p = ca.SX.sym("x", 8), ca.SX.sym("p", 5)
    objective, eq, u, v = bilevel(x, p)
    parts = objective, eq, ca.SX(0, 1), ca.vertcat(*u), ca.vertcat(*v)
    peer = Relaxed("ipopt", x, p, parts, lb, np.inf)
    calls = (
        lambda: jd.sweep(make_problem, targets),
        lambda: [peer.solve(x0, target, apart=ALLOWED) for target in targets],
    )
    ours, theirs = in_turns(calls, options.repeats)
    answers = (ours.result.x, ours.result.success), ([x for x, *_ in theirs.result], True)
    values, rows = [], []
    for timing, (x, claimed) in zip((ours, theirs), answers, strict=True):
        value, eq, u, v = jax.vmap(bilevel)(np.array(x), targets)
        errors = np.abs([eq, *np.minimum(u, v), *np.minimum(np.array(x)[:, :3].T, 0)]).max(0)
        values.append(np.asarray(value))
        solved = share(np.array(claimed) & (errors <= ALLOWED))
        rows.append([1e6 * timing.best / options.count, timing.best / ours.best, solved])
    lower = (int(np.sum(a < b - NEAR_BEST)) for a, b in (values, values[::-1]))
    rows = zip(("jd.sweep", "ipopt-homotopy"), rows, lower, strict=True)
    heads = ["Tolls", "µs per solve", "Times sweep's", "Solved", "Lower than the other"]
    print_table(heads, [[name, *row, count] for name, row, count in rows])


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("part", choices=(*UNKNOWNS, "sweep"))
    parser.add_argument("--data", type=Path, help="the folder holding macmpec/ and nosbench/")
    parser.add_argument("--unknowns", nargs=2, type=positive_int, metavar=("LEAST", "MOST"))
    parser.add_argument("--every", type=positive_int, default=1, help="run every nth problem")
    add_collection_options(parser, time_limit=120)
    add_sweep_options(parser, count=1000, repeats=1, peers=PEERS)
    options = parser.parse_args()
    if options.jobs == 1:
        pin_to_one_core()
    if options.part == "sweep":
        configure_jax()
        sweep(options)
    else:
        collection(parser, options)


if __name__ == "__main__":
    main()
