"""The error of Jacobians on dependent rows, beside qpax, slsqp-jax, moreau and pounce.

A peer is run in several settings, and each line of the table takes its best one. Ours has its
defaults. All use reverse mode, but for slsqp-jax when it is differentiated through its steps.
"""

import argparse
import functools
import logging
import sys

import jax
import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.options import positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import print_table
from benchmarks.peers.differentiable import NLP_LAYERS, QP_LAYERS
from benchmarks.problems import dependent_rows
from benchmarks.problems.planted import Planted, planted

PEERS = ("qpax", "slsqp-jax", "moreau", "pounce")
FAMILIES = ("tangent", "dependent", "opposed")
RIGHT = 1e-6


def our_qp_layer(build, p):
    return jd.solve(jd.QP(**build(p))).x


def our_nlp_layer(build, p):
    return jd.solve(build(p).nlp()).x


def draw_planted(family, seed):
    problem = planted(family, dependent_rows.UNKNOWNS, seed)
    return problem, jax.jacfwd(lambda p: problem.moved(p).solution)(np.zeros(3))


@functools.cache
def differentiated(layer, move):
    mode = jax.jacfwd if getattr(layer, "keywords", {}).get("unrolled") else jax.jacrev

    def jacobian(data, p):
        return mode(lambda p: layer(functools.partial(move, data), p))(p)

    return jax.jit(jacobian)


def errors(name, layer, move, instances):
    """The largest error in each Jacobian. It is infinite for NaN, or if the solver raises."""
    jacobian = differentiated(layer, move)

    def error(data, true):
        try:
            return np.max(np.abs(jacobian(data, np.zeros(true.shape[1])) - true))
        except Exception as fault:
            print(f"{name} raised: {str(fault).splitlines()[-1][:200]}", file=sys.stderr)
            return np.inf

    return np.nan_to_num([error(*instance) for instance in instances], nan=np.inf, posinf=np.inf)


def best(name, candidates, instances):
    """How many the best setting gets right, and its median error."""
    if not candidates:
        return None
    runs = [errors(name, layer, move, instances) for layer, move in candidates]
    run = min(runs, key=lambda run: (-np.sum(run <= RIGHT), np.median(run)))
    median = np.median(run)
    return f"{np.sum(run <= RIGHT)}, " + (f"{median:.0e}" if median < np.inf else "none")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    parser.add_argument("--count", type=positive_int, default=10, help="of each kind")
    options = parser.parse_args()
    configure_jax()
    # JAX logs a traceback for each failure of a peer's callback.
    logging.disable(logging.ERROR)
    names, seeds = ["ours", *options.peers], range(options.count)
    quadratic = QP_LAYERS | {"ours": [our_qp_layer]}
    nonlinear = NLP_LAYERS | {"ours": [our_nlp_layer]}
    table = []
    for case in dependent_rows.CASES:
        instances = [dependent_rows.draw_dependent(case, seed) for seed in seeds]
        table.append([f"QP, {case}"])
        for name in names:
            candidates = [(layer, dependent_rows.moved_arrays) for layer in quadratic.get(name, [])]
            candidates += [(f, dependent_rows.moved_program) for f in NLP_LAYERS.get(name, [])]
            table[-1].append(best(name, candidates, instances))
    for family in FAMILIES:
        instances = [draw_planted(family, seed) for seed in seeds]
        table.append([f"NLP, {family} family"])
        for name in names:
            candidates = [(layer, Planted.moved) for layer in nonlinear.get(name, [])]
            table[-1].append(best(name, candidates, instances))
    print_table([f"Within {RIGHT:g} of {options.count}, median error", *names], table)


if __name__ == "__main__":
    main()
