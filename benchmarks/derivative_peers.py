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
    """A function from `p` and an instance's data to the Jacobian, in a mode that the layer has."""
    setting = getattr(layer, "keywords", {})

    def solved(p, data):
        return layer(functools.partial(move, data), p)

    # moreau's active-set method keeps what one backward pass needs, so each row has its own solve.
    if setting.get("method") == "auto":
        row = jax.jit(jax.grad(lambda p, data, k: solved(p, data)[k]))
        return lambda p, data: np.array([row(p, data, k) for k in range(dependent_rows.UNKNOWNS)])
    return jax.jit((jax.jacfwd if setting.get("unrolled") else jax.jacrev)(solved))


def errors(name, layer, move, instances):
    """The largest error in each Jacobian. It is infinite for NaN, or if the solver raises."""
    jacobian = differentiated(layer, move)

    def error(data, true):
        try:
            return np.max(np.abs(jacobian(np.zeros(true.shape[1]), data) - true))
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


def lines(names, families, seeds):
    quadratic = QP_LAYERS | {"ours": [our_qp_layer]}
    nonlinear = NLP_LAYERS | {"ours": [our_nlp_layer]}
    for_arrays = {
        name: [(layer, dependent_rows.moved_arrays) for layer in quadratic.get(name, [])]
        + [(layer, dependent_rows.moved_program) for layer in NLP_LAYERS.get(name, [])]
        for name in names
    }
    for_planted = {
        name: [(layer, Planted.moved) for layer in nonlinear.get(name, [])] for name in names
    }
    for case in dependent_rows.CASES:
        instances = [dependent_rows.draw_dependent(case, seed) for seed in seeds]
        yield [f"QP, {case}", *(best(name, for_arrays[name], instances) for name in names)]
    for family in families:
        instances = [draw_planted(family, seed) for seed in seeds]
        yield [f"NLP, {family} family", *(best(n, for_planted[n], instances) for n in names)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    parser.add_argument("--count", type=positive_int, default=10, help="of each kind")
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=FAMILIES)
    options = parser.parse_args()
    configure_jax()
    # JAX logs a traceback for each failure of a peer's callback.
    logging.disable(logging.ERROR)
    names = ["ours", *options.peers]
    header = [f"Within {RIGHT:g} of {options.count}, median error", *names]
    print_table(header, lines(names, options.families, range(options.count)))


if __name__ == "__main__":
    main()
