"""The largest error of derivatives whose true values are known.

The first table has the planted degenerate families, moved by three parameters. The second has rows
that are nearly parallel.
"""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import NLP_SOLVERS, make_solver, positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import print_table, share
from benchmarks.problems import parallel
from benchmarks.problems.planted import FAMILIES, SIZES, planted

BACK_ENDS = ("dense", "sparse")
ANGLES = (1e-2, 1e-3, 1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
ACCURATE = 1e-7


def planted_errors(problem, solver, sparsity, tol):
    """The errors of the Jacobian in forward and in reverse mode, and of the second derivatives."""

    def solved(p):
        nlp = problem.moved(p).nlp()
        nlp.sparsity = sparsity
        return jd.solve(nlp, solver, tol=tol).x

    def with_reverse(p):
        jacobian, x = jax.jacrev(lambda p: (solved(p),) * 2, has_aux=True)(p)
        return (x, jacobian), jacobian

    def known(p):
        return problem.moved(p).solution

    p = jnp.zeros(3)
    (forward, second), reverse = jax.jacfwd(with_reverse, has_aux=True)(p)
    first = jax.jacfwd(known)(p)
    errors = forward - first, reverse - first, second - jax.hessian(known)(p)
    return jnp.array([jnp.max(jnp.abs(error)) for error in errors])


def parallel_jacobians(rows, hessian, sparsity, tol):
    """The Jacobian in each mode."""

    def solved(p):
        return jd.solve(parallel.parallel(p, rows, hessian, sparsity), tol=tol).x

    p = jnp.zeros(parallel.ROWS + parallel.UNKNOWNS)
    return jax.jacfwd(solved)(p), jax.jacrev(solved)(p)


def report_planted(options):
    table, flags = [], []
    for family, name, sparsity in itertools.product(options.families, options.solvers, BACK_ENDS):
        fixed = {"solver": make_solver(name), "sparsity": sparsity, "tol": options.tol}
        measure = jax.jit(functools.partial(planted_errors, **fixed))
        instances = itertools.product(options.sizes, range(options.count))
        errors = np.array([measure(planted(family, n, seed)) for n, seed in instances])
        flags += list(np.all(errors <= ACCURATE, axis=1))
        table.append([family, name, sparsity, *(f"{error:.0e}" for error in errors.max(axis=0))])
        jax.clear_caches()
    print_table(["Family", "Solver", "Back end", "Forward", "Reverse", "Second"], table)
    print(f"- All three within {ACCURATE:g}: {share(flags)}.\n", flush=True)


def report_angles(options):
    table = []
    for sparsity in BACK_ENDS:
        measure = jax.jit(functools.partial(parallel_jacobians, sparsity=sparsity, tol=options.tol))
        errors = np.zeros((len(ANGLES), options.count, 2))
        for (k, angle), seed in itertools.product(enumerate(ANGLES), range(options.count)):
            data = parallel.draw_parallel(angle, seed)
            errors[k, seed] = [parallel.parallel_error(found, *data) for found in measure(*data)]
        for mode, worst in zip(("forward", "reverse"), errors.max(axis=1).T, strict=True):
            table.append([f"{sparsity}, {mode}", *(f"{error:.0e}" for error in worst)])
    print_table(["Relative error at an angle of", *(f"{angle:.0e}" for angle in ANGLES)], table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--solvers", nargs="+", choices=NLP_SOLVERS, default=NLP_SOLVERS)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=[10])
    parser.add_argument("--count", type=positive_int, default=20, help="of each family and size")
    parser.add_argument("--tol", type=float, default=1e-12)
    options = parser.parse_args()
    configure_jax()
    if options.families:
        report_planted(options)
    report_angles(options)


if __name__ == "__main__":
    main()
