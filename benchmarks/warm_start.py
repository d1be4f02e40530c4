"""Iterations of a sweep that starts from its solutions before a 1% change of the parameters.

Scaling all of a parameter keeps the balls problem degenerate. Moving each entry up or down at
random changes its active set as well.
"""

import numpy as np

from benchmarks.harness.options import (
    TOL,
    add_sweep_options,
    make_parser,
    make_solver,
)
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import median, print_table, share, show
from benchmarks.problems.sweeps import SWEEPS

CHANGE = 0.01


def runs(sweep, solver, count, seed):
    """For each kind of start: its label, the iterations of each lane, and whether it is solved."""
    import jaxopt_degen as jd

    params = sweep.params(count, seed)
    signs = np.random.default_rng([seed, 1]).choice([-1, 1], params.shape)
    cold = jd.sweep(sweep.make_problem, params, solver, tol=TOL)
    yield "cold", np.asarray(cold.iterations), sweep.solved(params, cold)
    for label, moved in {
        "scaled by 1%": params * (1 + CHANGE),
        "each entry ±1%": params * (1 + CHANGE * signs),
        "at the solution": params,
    }.items():
        warm = jd.sweep(sweep.make_problem, moved, solver, tol=TOL, warm_start=cold)
        yield label, np.asarray(warm.iterations), sweep.solved(moved, warm)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=SWEEPS)
    add_sweep_options(parser, repeats=None)
    options = parser.parse_args()
    configure_jax()
    solver = make_solver(options.solver)

    rows, headlines = [], []
    for name in options.sweeps:
        medians = []
        for label, iterations, solved in runs(SWEEPS[name], solver, options.count, options.seed):
            rows.append([name, label, median(iterations), int(iterations.max()), share(solved)])
            medians.append(f"{show(median(iterations))} {label}")
        headlines.append(f"- Median iterations on {name}: {', '.join(medians)}.")
    print_table(["Sweep", "Start", "Median iterations", "Most", "Solved"], rows)
    print("\n".join(headlines))


if __name__ == "__main__":
    main()
