"""Iterations of parking from its solution before a change, and from its usual start.

The change adds 0.01 to each entry of the first state, or takes it away.
"""

import dataclasses
import functools

import numpy as np

from benchmarks.harness.options import (
    TOL,
    add_sweep_options,
    make_parser,
    make_solver,
    positive_int,
)
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import print_table, share
from benchmarks.problems.sweeps import SWEEPS

CHANGE = 0.01

# First states at each horizon.
STATES = 16


def horizons(options, solver):
    import jaxopt_degen as jd

    parking, rows = SWEEPS["parking"], []
    params = parking.params(options.count, options.seed)
    moved = params + CHANGE * np.random.default_rng([options.seed, 1]).choice([-1, 1], params.shape)
    for steps in options.steps:
        family = dataclasses.replace(
            parking, problem=functools.partial(parking.problem, steps=steps)
        )
        solve = functools.partial(jd.sweep, family.make_problem, solver=solver, tol=TOL)
        cold, warm = solve(moved), solve(moved, warm_start=solve(params))
        before, after = (float(np.mean(answer.iterations)) for answer in (cold, warm))
        solved = (share(family.solved(moved, answer)) for answer in (cold, warm))
        rows.append([steps, before, after, after / before, int(np.max(warm.iterations)), *solved])
    heads = ["Mean iterations, cold", "Warm", "Ratio", "Most, warm", "Solved, cold", "Solved, warm"]
    print_table(["Steps of parking", *heads], rows)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--steps", nargs="+", type=positive_int, default=(30, 300, 1000))
    add_sweep_options(parser, count=STATES, repeats=None)
    options = parser.parse_args()
    configure_jax()
    horizons(options, make_solver(options.solver))


if __name__ == "__main__":
    main()
