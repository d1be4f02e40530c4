"""Textbook convex problems whose solutions run from 1e-7 to 1e9, started at 1 and judged by x.

A success far from the closed form is false, and so is INFEASIBLE or UNBOUNDED. `--solver` applies
to the families that are NLPs.
"""

import functools
import operator

import jax
import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import (
    NLP_SOLVERS,
    add_collection_options,
    make_parser,
    make_solver,
    select,
)
from benchmarks.harness.verdicts import Result, judge_solvable, run_and_count
from benchmarks.problems.magnitudes import FAMILIES

SOLVERS = NLP_SOLVERS | {"vi-path-following": "VIPathFollowing"}

# A thousand times the default tolerance.
RIGHT = {"float64": 1e-5, "float32": 1e-2}


def relative_error(x, exact):
    """The largest error of an entry relative to itself, or to the largest entry if it is 0."""
    scale = np.where(exact == 0, np.abs(exact).max(), np.abs(exact))
    return np.max(np.abs(x - exact) / scale)


def labels(name, dtype):
    return [f"{name}[{i}], {dtype}, size {s:.0e}" for i, s in enumerate(FAMILIES[name].sizes())]


def attempt(case, solver_name="interior-point", seed=0) -> list[Result]:
    """The results of one sweep. `case` is a family's name and the name of a dtype."""
    name, dtype = case
    family = FAMILIES[name]
    params, exact = family.instances(seed)
    params = jax.tree.map(lambda array: array.astype(dtype), params)
    solver = make_solver(solver_name, SOLVERS) if family.is_nlp else None
    with jax.enable_x64(dtype == "float64"):
        solutions = jax.device_get(jd.sweep(family.make_problem, params, solver, progress=False))
    results = []
    for index, label in enumerate(labels(name, dtype)):
        solution = jax.tree.map(operator.itemgetter(index), solutions)
        error = relative_error(solution.x, exact[index])
        results.append(judge_solvable(label, solution, error, RIGHT[dtype]))
    return results


def main():
    parser = make_parser(__doc__, SOLVERS)
    add_collection_options(parser, time_limit=300)
    parser.add_argument("--dtype", choices=RIGHT, help="default: both")
    parser.add_argument("--seed", type=int, default=0, help="of the coefficients")
    options = parser.parse_args()
    names = select(parser, options.only, FAMILIES)
    dtypes = [options.dtype] if options.dtype else list(RIGHT)

    task = functools.partial(attempt, solver_name=options.solver, seed=options.seed)
    cases = [(name, dtype) for dtype in dtypes for name in names]
    run_and_count(task, cases, options, lambda case: (case[1], labels(*case)))


if __name__ == "__main__":
    main()
