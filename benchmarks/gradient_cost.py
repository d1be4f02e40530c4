"""What a gradient adds to a sweep on one core, in time and in the memory of the compiled program.

The loss is the sum of the squares of `x - 1`, and its gradient is in all of each problem's data.
"""

import argparse
import time

from benchmarks.harness.options import TOL, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share
from benchmarks.harness.timing import timed

SWEEP_NAMES = ("balls", "parking", "dense-qp")
FEW_STEPS, MANY_STEPS = 100, 10_000

# The gradient is checked by central differences towards the neighbouring problem. That stays within
# the family: in other directions the balls stop touching at the solution.
DIFFERENCE, CHECK_TOL, AGREEMENT = 1e-6, 1e-12, 1e-5


def load(name, count):
    """The first two arguments of `jd.sweep`."""
    import jaxopt_degen as jd
    from benchmarks.problems.quadratic_programs import dense_batch
    from benchmarks.problems.sweeps import SWEEPS

    if name == "dense-qp":
        return lambda arrays: jd.QP(**arrays), dense_batch(count or 1024, 32)
    return SWEEPS[name].make_problem, SWEEPS[name].params(count)


def agrees(losses, params, gradient):
    """For which problems the gradient matches a difference of their losses."""
    import jax
    import numpy as np

    direction = jax.tree.map(lambda leaf: np.roll(leaf, 1, axis=0) - leaf, params)
    ahead, behind = (
        losses(jax.tree.map(lambda a, d, step=step: a + step * d, params, direction))
        for step in (DIFFERENCE, -DIFFERENCE)
    )
    products = jax.tree.leaves(jax.tree.map(np.multiply, gradient, direction))
    slope = sum(product.reshape(len(product), -1).sum(axis=1) for product in products)
    return np.abs((ahead - behind) / (2 * DIFFERENCE) - slope) <= AGREEMENT * (1 + np.abs(slope))


def measure(name, options):
    import jax
    import jax.numpy as jnp

    import jaxopt_degen as jd

    make_problem, params = load(name, options.count)
    params = jax.tree.map(jnp.asarray, params)

    def loss(params, tol, max_iter=FEW_STEPS, smoothing=0.0):
        x = jd.sweep(make_problem, params, tol=tol, max_iter=max_iter, smoothing=smoothing).x
        each = jnp.sum((x - 1) ** 2, axis=1)
        return jnp.sum(each), each

    def compiled(function, **settings):
        return jax.jit(lambda *args: function(*args, **settings)).lower(params, TOL).compile()

    both = jax.value_and_grad(loss, has_aux=True)
    programs = [compiled(loss), compiled(both), compiled(both, smoothing=options.smoothing)]
    # Taking turns spreads any drift of the machine over all three.
    seconds = [
        [timed(lambda run=run: run(params, TOL), time.process_time)[0] for run in programs]
        for _ in range(1 + options.repeats)
    ]
    solve, gradient, smoothed = map(min, zip(*seconds, strict=True))
    flags = agrees(lambda p: programs[0](p, CHECK_TOL)[1], params, programs[1](params, TOL)[1])
    memory = (
        program.memory_analysis().temp_size_in_bytes
        for program in (programs[1], compiled(both, max_iter=MANY_STEPS))
    )
    microseconds = (1e6 * best / len(flags) for best in (solve, gradient))
    return [name, *microseconds, gradient / solve, smoothed / solve, share(flags), *memory]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEP_NAMES, default=SWEEP_NAMES)
    parser.add_argument("--count", type=positive_int, help="problems; default: the sweep's own")
    parser.add_argument("--repeats", type=positive_int, default=5, help="the best time counts")
    parser.add_argument("--smoothing", type=float, default=1e-3, help="for the smoothed column")
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    header = ["Sweep", "Solve, µs", "With gradient, µs", "Ratio", "Ratio if smoothed"]
    memory = (f"Bytes at max_iter={steps:,}" for steps in (FEW_STEPS, MANY_STEPS))
    rows = [measure(name, options) for name in options.sweeps]
    print_table([*header, "Agree with differences", *memory], rows)


if __name__ == "__main__":
    main()
