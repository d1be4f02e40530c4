"""One-sided derivatives against one-sided differences, on seeded problems with a kink.

Each problem is differentiated along a random direction and against it. The differences are of
fourth order, from the planted solution and four solves on one side. A problem has a kink if its two
differences are not opposite; draws without one are left out.
"""

import argparse
import functools

import numpy as np

from benchmarks.harness.options import positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import print_table, share

AGREEMENT = 1e-6

# A difference is wrong by the fourth power of its step, by another kink within the step, and by the
# solves' error over the step. So the step grows until two differences in a row agree.
WEIGHTS = np.array([-25, 48, -36, 16, -3]) / 12
STEPS = 1e-7 * 2.0 ** np.arange(17)
SETTLED = 1e-7

# Circles that tie come apart by the square of the step, which a solve must be able to see.
SHORTEST = {"two circles": 1e-5}

# The solves aim at roundoff, and count if they get near it.
TOL, ACCEPTED = 1e-14, 1e-11

# Derivatives that are this far from opposite make a kink.
KINK = 1e-3

COUNTS = {"case 9": 10, "two circles": 20, "NLP": 40, "QP": 40, "LP": 30, "LCP": 30, "VI": 30}


def difference(solution, steps):
    """The one-sided difference of `solution(t)` at 0 that agrees best with the one before it."""
    best, least, last = np.nan * solution(0), np.inf, np.inf
    for step in steps:
        estimate = WEIGHTS @ np.array([solution(k * step) for k in range(WEIGHTS.size)]) / step
        if np.isnan(estimate).any():
            continue
        change, last = np.abs(estimate - last).max(), estimate
        if change <= least:
            best, least = estimate, change
        if least <= SETTLED:
            break
    return best


def compare(name, count, seed=0):
    """The derivatives and the differences of `count` draws, with an axis for the two sides."""
    import jax

    import jaxopt_degen as jd
    from benchmarks.problems.kinks import FAMILIES, draw

    make_problem, steps = FAMILIES[name].make_problem, STEPS[SHORTEST.get(name, 0) < STEPS]

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def solution(param):
        result = jd.solve(make_problem(param), tol=TOL)
        return jax.numpy.where(result.residual <= ACCEPTED, result.x, np.nan)

    def both(data, side):
        slope = jd.directional_derivative(make_problem, (data, 0 * side), (None, side))
        start = FAMILIES[name].solution(data)
        return slope, difference(lambda t: solution((data, t * side)) if t else start, steps)

    results = [[both(data, sign * d) for sign in (1, -1)] for data, d in draw(name, count, seed)]
    return np.transpose(results, (2, 1, 0, 3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=COUNTS, default=COUNTS)
    parser.add_argument("--scale", type=positive_int, default=1, help="times 200 problems")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    configure_jax()

    rows, everything = [], []
    for name in options.families:
        count = options.scale * COUNTS[name]
        slopes, differences = compare(name, 2 * count, options.seed)
        kinked = np.flatnonzero(~(np.abs(differences.sum(axis=0)).max(axis=1) <= KINK))[:count]
        errors = np.abs(slopes - differences).max(axis=(0, 2))[kinked]
        everything.extend(errors)
        rows.append([name, share(errors <= AGREEMENT), f"{errors.max():.1e}"])
    rows.append(["All", share(np.array(everything) <= AGREEMENT), f"{np.max(everything):.1e}"])
    print_table(["Problems", f"Both sides within {AGREEMENT:g}", "Largest difference"], rows)


if __name__ == "__main__":
    main()
