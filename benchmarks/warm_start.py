"""Iterations of a sweep that starts from its solutions before a 1% change of the parameters.

Scaling all of a parameter keeps the balls problem degenerate. Moving each entry up or down at
random changes its active set as well. `horizons` adds 0.01 to each entry of parking's first state,
or takes it away, at several numbers of steps.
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
from benchmarks.harness.table import median, print_table, share, show
from benchmarks.problems.sweeps import SWEEPS

CHANGE = 0.01

# First states at each horizon.
STATES = 16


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


def sweeps(options, solver):
    rows, headlines = [], []
    for name in options.sweeps:
        medians = []
        for label, iterations, solved in runs(SWEEPS[name], solver, options.count, options.seed):
            rows.append([name, label, median(iterations), int(iterations.max()), share(solved)])
            medians.append(f"{show(median(iterations))} {label}")
        headlines.append(f"- Median iterations on {name}: {', '.join(medians)}.")
    print_table(["Sweep", "Start", "Median iterations", "Most", "Solved"], rows)
    print("\n".join(headlines))


def horizons(options, solver):
    import jaxopt_degen as jd

    parking, rows = SWEEPS["parking"], []
    params = parking.params(options.count or STATES, options.seed)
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
    parts = {"sweeps": sweeps, "horizons": horizons}
    parser = make_parser(__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="sweeps")
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=SWEEPS)
    parser.add_argument("--steps", nargs="+", type=positive_int, default=(30, 300, 1000))
    add_sweep_options(parser, repeats=None)
    options = parser.parse_args()
    configure_jax()
    parts[options.part](options, make_solver(options.solver))


if __name__ == "__main__":
    main()
