"""Error in x and iterations on the planted degenerate families at tol=1e-12, beside IPOPT's.

The ratio of median iterations is over the problems that IPOPT does not refuse.
"""

import itertools
import sys
from dataclasses import dataclass

import jax
import numpy as np

from benchmarks.harness.options import add_hessian_option, make_parser, make_solver, positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import median, print_table, ratio, share, show
from benchmarks.problems.planted import FAMILIES, SIZES, planted

TOL = 1e-12
ACCURATE = 1e-10


@dataclass(frozen=True)
class Score:
    error: float
    iterations: int


@dataclass(frozen=True)
class Trial:
    family: str
    ours: Score
    ipopt: Score | None


def score(problem, answer) -> Score | None:
    if answer is None:
        return None
    error = np.max(np.abs(np.asarray(answer.x) - problem.solution))
    return Score(float(np.nan_to_num(error, nan=np.inf)), int(answer.iterations))


def solve_with_ipopt(problem, hessian):
    from benchmarks.peers import ipopt

    # By default IPOPT relaxes every inequality by 1e-8, and could get no closer than that.
    return ipopt.solve(problem, hessian=hessian, tol=TOL, bound_relax_factor=0.0)


def run(options):
    import jaxopt_degen as jd

    solver = make_solver(options.solver)
    for family, n in itertools.product(options.families, options.sizes):
        for seed in range(options.seed, options.seed + options.count):
            problem = planted(family, n, seed)
            ours = score(problem, jd.solve(problem.nlp(options.hessian), solver, tol=TOL))
            if ours.error > ACCURATE:
                print(f"Missed planted({family!r}, {n}, {seed}): {ours}", file=sys.stderr)
            peer = (
                None
                if options.no_peer
                else score(problem, solve_with_ipopt(problem, options.hessian))
            )
            yield Trial(family, ours, peer)
        jax.clear_caches()


def summary(scores):
    """The share that is accurate, the median error and the median iterations."""
    if not scores:
        return [None] * 3
    errors = [score.error for score in scores]
    accurate = share([error <= ACCURATE for error in errors])
    return [accurate, f"{median(errors):.0e}", median(score.iterations for score in scores)]


def iteration_ratio(trials):
    both = [trial for trial in trials if trial.ipopt]
    return ratio(
        median(trial.ours.iterations for trial in both),
        median(trial.ipopt.iterations for trial in both),
    )


def report(trials, families):
    groups = {family: [trial for trial in trials if trial.family == family] for family in families}
    totals = {"all": trials}
    if "weak" in families and len(families) > 1:
        totals = {"all but weak": [trial for trial in trials if trial.family != "weak"]} | totals
    columns = [f"Within {ACCURATE:g}", "Error", "Iterations"]
    print_table(
        ["Family", *columns, *(f"IPOPT: {column.lower()}" for column in columns), "Ratio"],
        [
            [
                name,
                *summary([trial.ours for trial in group]),
                *summary([trial.ipopt for trial in group if trial.ipopt]),
                iteration_ratio(group),
            ]
            for name, group in (groups | totals).items()
        ],
    )
    for name, group in totals.items():
        accurate = share([trial.ours.error <= ACCURATE for trial in group])
        print(
            f"- {name.capitalize()}: {accurate} within {ACCURATE:g}; "
            f"largest error {max(trial.ours.error for trial in group):.0e}; "
            f"median iterations over IPOPT's: {show(iteration_ratio(group))}."
        )


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=SIZES[::4])
    parser.add_argument("--count", type=positive_int, default=8, help="of each family and size")
    parser.add_argument("--seed", type=int, default=0, help="of the first instance")
    parser.add_argument("--no-peer", action="store_true", help="leave out IPOPT")
    add_hessian_option(parser)
    options = parser.parse_args()
    configure_jax()
    report(list(run(options)), options.families)


if __name__ == "__main__":
    main()
