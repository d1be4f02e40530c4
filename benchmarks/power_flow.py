"""PGLib's AC optimal power flow on one core, beside IPOPT.

`sweep` draws every load of one case within 10%. `cases` solves every third case from a flat start.
"""

import statistics
from pathlib import Path

from benchmarks.control import compare
from benchmarks.harness.options import TOL, add_sweep_options, make_parser, make_solver, select
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import Timing, best_of, timed
from benchmarks.problems.reference import read_reference

# The published objectives have five digits.
PUBLISHED = 1e-4

# In seconds.
LONG = 1.0


def sweep(options):
    import jaxopt_degen as jd
    from benchmarks.peers.power_flow import prepare
    from benchmarks.problems.power_flow import load

    grid = load(options.data, options.case)
    family, solver = grid.sweep(), make_solver(options.solver)
    loads = family.params(options.count, options.seed)
    contenders = {
        "jd.sweep": (lambda: jd.sweep(family.make_problem, loads, solver, tol=TOL), lambda s: s),
        "ipopt": prepare(grid, loads, TOL),
    }
    compare(options.case, family, loads, contenders, options.repeats)


def one_case(name, options):
    """For this solver and then IPOPT: the seconds, iterations, error and whether it is solved."""
    import jax
    import numpy as np

    from benchmarks.contenders import our_solve
    from benchmarks.judge import is_solved, nlp_error
    from benchmarks.peers.power_flow import prepare
    from benchmarks.problems.power_flow import load

    grid = load(options.data, name)
    ours = our_solve(grid.sweep(), grid.loads, options.solver)
    for call, read in (ours, prepare(grid, grid.loads[None], TOL)):
        seconds, result = timed(call)
        # The peer's first call has no set-up in it, so a long one need not be repeated.
        once = call is not ours[0] and seconds > LONG
        timing = Timing(seconds, seconds, result) if once else best_of(call, options.repeats)
        answer = read(timing.result)
        x, multipliers = jax.tree.map(np.ravel, (answer.x, answer.multipliers))
        error = float(nlp_error(grid.problem(), x, multipliers))
        published = abs(grid.objective(x, grid.loads) / grid.optimum - 1) <= PUBLISHED
        solved = bool(is_solved(np.all(answer.success), error) and published)
        yield timing.best, int(answer.iterations), f"{error:.0e}", solved


def cases(options):
    rows = []
    for name in options.names:
        ours, peer = one_case(name, options)
        rows.append([name, *ours, *peer, peer[0] / ours[0]])
    heads = ["Seconds", "Iterations", "Error", "Solved"]
    shown = [[str(cell) if isinstance(cell, bool) else cell for cell in row] for row in rows]
    print_table(["Case", *heads, *(f"IPOPT: {head}" for head in heads), "Speed"], shown)
    print(f"- Solved: {share([r[4] for r in rows])}. IPOPT: {share([r[8] for r in rows])}.")
    both = [row for row in rows if row[4] and row[8]]
    speed, steps, theirs = (show(statistics.geometric_mean(r[k] for r in both)) for k in (9, 2, 6))
    print(f"- Where both solve: {speed} times IPOPT's speed,", end=" ")
    print(f"in {steps} iterations to its {theirs} (geometric means).")


def main():
    parts = {"sweep": sweep, "cases": cases}
    parser = make_parser(__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="sweep")
    parser.add_argument("--data", type=Path, required=True, help="the folder holding pglib/")
    parser.add_argument("--case", default="case118_ieee", help="that of the sweep")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="in place of every third case")
    add_sweep_options(parser)
    options = parser.parse_args()
    try:
        names = list(read_reference(options.data, "pglib"))
    except OSError as error:
        parser.error(str(error))
    if options.case not in names:
        parser.error(f"--case: not in this set: {options.case}")
    options.names = select(parser, options.only, names) if options.only else names[::3]
    pin_to_one_core()
    configure_jax()
    parts[options.part](options)


if __name__ == "__main__":
    main()
