"""What the stabilization is worth: each solver with it and without it, at tol=1e-12.

interior point  `InteriorPoint()`.
no endgame      The same with the endgame's gate at 0. It takes no unit step, and so has no floor
                on slacks and multipliers and no active-set step. The barrier runs to the end, and
                its line search still regularizes the rows.
SQP             `StabilizedSQP()`.
plain SQP       `stabilize=False`: no proximal term on the multipliers, outside restoration.

All keep the least regularization that the factorization needs. The error is that of x where the
solution is known, and otherwise the judge's. It is counted whatever the status. The method for LCPs
is left out, since its paper has no stabilization.
"""

from dataclasses import dataclass

import jax
import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import median, print_table
from benchmarks.judge import nlp_error
from benchmarks.planted import ACCURATE, TOL
from benchmarks.problems.planted import FAMILIES, SIZES, planted
from benchmarks.problems.sweeps import SWEEPS
from jaxopt_degen.solvers.nlp import globalized
from jaxopt_degen.solvers.nlp.barrier import BarrierSteps

GROUPS = (*FAMILIES, "balls", "hs71", "parking")


class _ClosedGate(BarrierSteps):
    def gate_share(self, problem):
        return 0.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class WithoutEndgame(jd.InteriorPoint):
    def _init(self, model, reference, hessian, warm_start):
        return globalized.init(_ClosedGate(), model, reference, hessian, warm_start)


SOLVERS = {
    "interior point": jd.InteriorPoint(),
    "no endgame": WithoutEndgame(),
    "SQP": jd.StabilizedSQP(),
    "plain SQP": jd.StabilizedSQP(stabilize=False),
}


def error(family, problem, solution):
    if family in FAMILIES or family == "balls":
        known = 0.0 if family == "balls" else problem.solution
        return float(np.nan_to_num(np.abs(solution.x - known).max(), nan=np.inf))
    return float(jax.jit(nlp_error)(problem, solution.x, solution.multipliers))


def rows(family, options):
    if family in FAMILIES:
        problems = [planted(family, options.size, seed) for seed in range(options.count)]
    else:
        problems = list(map(SWEEPS[family].problem, SWEEPS[family].params(options.count)))
    for name, solver in SOLVERS.items():
        solve = jax.jit(lambda problem, solver=solver: jd.solve(problem.nlp(), solver, tol=TOL))
        solutions = list(map(solve, problems))
        errors = [error(family, *pair) for pair in zip(problems, solutions, strict=True)]
        steps = [int(solution.iterations) for solution in solutions]
        counts = sum(bool(s.success) for s in solutions), sum(e <= ACCURATE for e in errors)
        reached = f"{median(errors):.0e}", f"{max(errors):.0e}"
        yield [family, name, *counts, *reached, median(steps), max(steps)]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--families", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--size", type=int, choices=SIZES, default=12, help="of planted problems")
    parser.add_argument("--count", type=positive_int, default=40, help="of each family")
    options = parser.parse_args()
    configure_jax()
    heads = [f"Successes of {options.count}", f"Within {ACCURATE:g}", "Median error", "Largest"]
    print_table(
        ["Family", "Solver", *heads, "Median iterations", "Most"],
        (row for family in options.families for row in rows(family, options)),
    )


if __name__ == "__main__":
    main()
