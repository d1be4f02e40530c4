"""Throughput on one core for a batch of dense QPs, beside qpax, DAQP, PIQP and moreau.

Every answer is judged by its error, at 1e-6. Set-up and compiling are timed for nobody. The
tolerance is 1e-8, except for qpax, which cannot reach that: it runs at several looser ones, and is
compared at the fastest that solves 99% of the batch, or else at the one that solves the most.
"""

import functools

from benchmarks.harness.options import TOL, add_sweep_options, make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import in_turns

PEERS = ("qpax", "daqp", "piqp", "moreau")

# A peer is compared at its fastest setting that solves this share of the batch.
LEAST_SHARE = 0.99


def our_sweep(data, transform=lambda function: function):
    import jax

    import jaxopt_degen as jd

    def make_problem(arrays):
        return jd.QP(**arrays)

    def read(solution):
        return solution.x, solution.multipliers.eq, solution.multipliers.ineq

    arrays = jax.tree.map(jax.numpy.asarray, data)
    sweep = transform(lambda arrays: jd.sweep(make_problem, arrays, tol=TOL))
    return lambda: sweep(arrays), read


def solved(data, x, eq, ineq):
    """Which answers the judge accepts."""
    import jax
    import numpy as np

    from benchmarks.judge import SOLVED_ERROR, Multipliers, nlp_error
    from benchmarks.problems.problem import Problem

    def error(d, x, eq, ineq):
        problem = Problem(
            objective=lambda x: x @ d["P"] @ x / 2 + d["q"] @ x,
            x0=x,
            eq=lambda x: d["A"] @ x - d["b"],
            ineq=lambda x: d["G"] @ x - d["h"],
        )
        return nlp_error(problem, x, Multipliers(eq, ineq, 0.0, 0.0))

    return np.asarray(jax.jit(jax.vmap(error))(data, x, eq, ineq)) <= SOLVED_ERROR


def report(n, options):
    import jax

    from benchmarks.peers.quadratic import SWEEPS
    from benchmarks.problems.quadratic_programs import dense_batch

    data = dense_batch(options.count, n, options.seed)
    peers = {name: sweep for name, sweep in SWEEPS.items() if name.split()[0] in options.peers}
    rows, qpax = [], []
    sweeps = {"jd.sweep": our_sweep(data), "under jit": our_sweep(data, jax.jit)}
    sweeps |= {name: sweep(data) for name, sweep in peers.items()}
    timings = in_turns([call for call, _ in sweeps.values()], options.repeats)
    for (name, (_, read)), timing in zip(sweeps.items(), timings, strict=True):
        flags = solved(data, *read(timing.result))
        microseconds = 1e6 * timing.best / options.count
        slowdown = microseconds / rows[0][1] if rows else 1.0
        rows.append([name, microseconds, slowdown, share(flags), timing.first])
        if name.startswith("qpax"):
            qpax.append((-min(flags.mean(), LEAST_SHARE), slowdown, name))
    print_table([f"n = {n}", "µs per solve", "Times sweep's", "Solved", "First call, s"], rows)
    if qpax:
        _, slowdown, name = min(qpax)
        print(f"- Throughput: {show(slowdown)} times qpax's at its best, {name}.\n", flush=True)


def report_gradients(n, options):
    """The value and the gradient in `q` of a loss, checked by the difference along a direction."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.peers.differentiable import moreau_layer, qpax_layer
    from benchmarks.problems.quadratic_programs import dense_batch

    def loss(layer, q, data):
        return jnp.sum(jnp.sin(jax.vmap(lambda q, data: layer(dict, data | {"q": q}))(q, data)), 1)

    def with_gradient(layer):
        both = jax.jit(jax.value_and_grad(lambda q, data: loss(layer, q, data).sum()))
        return lambda: both(data["q"], data)[1]

    layers = {"jd.solve": lambda build, p: jd.solve(jd.QP(**build(p)), tol=TOL).x}
    if "qpax" in options.peers:
        layers["qpax"] = functools.partial(qpax_layer, backend="e", tol=1e-6, kappa=1e-6)
    if "moreau" in options.peers:
        layers["moreau"] = functools.partial(moreau_layer, method="auto", tol=TOL)
    data = jax.device_put(dense_batch(options.count, n, options.seed))
    step = 1e-6 * np.random.default_rng(options.seed).normal(size=data["q"].shape)
    exact = jax.jit(functools.partial(loss, layers["jd.solve"]))
    change = (exact(data["q"] + step, data) - exact(data["q"] - step, data)) / 2
    timings, rows = in_turns(list(map(with_gradient, layers.values())), options.repeats), []
    for name, timing in zip(layers, timings, strict=True):
        right = np.abs(np.sum(timing.result * step, 1) - change) <= 1e-3 * np.abs(step).max()
        times = 1e6 * timing.best / options.count, timing.best / timings[0].best
        rows.append([name, *times, share(right)])
    print_table([f"Value and gradient, n = {n}", "µs per solve", "Times ours", "Right"], rows)


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--sizes", nargs="+", type=positive_int, default=(8, 32, 100))
    parser.add_argument("--gradient", action="store_true", help="time it too, under jit")
    add_sweep_options(parser, count=1024, peers=PEERS)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    for n in options.sizes:
        (report_gradients if options.gradient else report)(n, options)


if __name__ == "__main__":
    main()
