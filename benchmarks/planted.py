"""Error in x and iterations on the planted degenerate families at tol=1e-12, beside IPOPT and Uno.

Every answer is judged by its distance from the solution, whatever its status. Peers get exact
derivatives and 3,000 iterations. IPOPT's bounds are not relaxed, and where equalities outnumber the
unknowns it may drop the dependent ones.
"""

import itertools
from collections import defaultdict

import jax
import numpy as np

from benchmarks.harness.options import add_hessian_option, make_parser, make_solver, positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import median, print_table, share
from benchmarks.peers import nonlinear
from benchmarks.peers.callbacks import Callbacks
from benchmarks.problems.planted import FAMILIES, SIZES, planted

TOL = 1e-12
ACCURATE, ROUGH = 1e-10, 1e-5

# Far more seconds than a peer needs to reach its limit on iterations.
TIME_LIMIT = 60


def run(options):
    """The errors and iterations, by family and solver."""
    import jaxopt_degen as jd

    solver, scores = make_solver(options.solver), defaultdict(list)
    solve = jax.jit(lambda problem: jd.solve(problem.nlp(options.hessian), solver, tol=TOL))
    for family, n in itertools.product(options.families, options.sizes):
        for seed in range(options.seed, options.seed + options.count):
            problem = planted(family, n, seed)
            answers = {"jd.solve": solve(problem)}
            for peer in options.peers:
                timed = nonlinear.run(peer, Callbacks(problem), TOL, TIME_LIMIT, options.hessian)
                answers[peer] = timed.answer
            for name, answer in answers.items():
                error = np.nan_to_num(np.abs(answer.x - problem.solution).max(), nan=np.inf)
                scores[family, name].append((float(error), int(answer.iterations)))
        jax.clear_caches()
    return scores


def report(scores):
    totals = defaultdict(list)
    for (_, solver), own in scores.items():
        totals["all", solver] += own

    def row(key, own):
        errors, iterations = zip(*own, strict=True)
        within = (share([error <= level for error in errors]) for level in (ACCURATE, ROUGH))
        return [*key, *within, f"{median(errors):.0e}", median(iterations)]

    heads = [f"Within {ACCURATE:g}", f"Within {ROUGH:g}", "Median error", "Median iterations"]
    print_table(["Family", "Solver", *heads], itertools.starmap(row, (scores | totals).items()))


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=SIZES[::4])
    parser.add_argument("--count", type=positive_int, default=8, help="of each family and size")
    parser.add_argument("--seed", type=int, default=0, help="of the first instance")
    parser.add_argument("--peers", nargs="*", choices=nonlinear.PEERS, default=nonlinear.PEERS)
    add_hessian_option(parser)
    options = parser.parse_args()
    configure_jax()
    report(run(options))


if __name__ == "__main__":
    main()
