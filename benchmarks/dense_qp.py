"""Throughput on one core for a batch of dense QPs, beside qpax, DAQP, PIQP and moreau."""

from benchmarks.harness.options import TOL, add_sweep_options, make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import best_of

PEERS = ("qpax", "daqp", "piqp", "moreau")

# A peer is compared at its fastest setting that solves this share of the batch.
LEAST_SHARE = 0.99


def our_sweep(data):
    import jax

    import jaxopt_degen as jd

    def make_problem(arrays):
        return jd.QP(**arrays)

    def read(solution):
        return solution.x, solution.multipliers.eq, solution.multipliers.ineq

    arrays = jax.tree.map(jax.numpy.asarray, data)
    return lambda: jd.sweep(make_problem, arrays, tol=TOL), read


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
    from benchmarks.peers.quadratic import SWEEPS
    from benchmarks.problems.quadratic_programs import dense_batch

    data = dense_batch(options.count, n, options.seed)
    peers = {name: sweep for name, sweep in SWEEPS.items() if name.split()[0] in options.peers}
    rows, qpax = [], []
    for name, sweep in {"jd.sweep": our_sweep, **peers}.items():
        call, read = sweep(data)
        timing = best_of(call, options.repeats)
        flags = solved(data, *read(timing.result))
        microseconds = 1e6 * timing.best / options.count
        slowdown = microseconds / rows[0][1] if rows else 1.0
        rows.append([name, microseconds, slowdown, share(flags), timing.first])
        if name.startswith("qpax") and flags.mean() >= LEAST_SHARE:
            qpax.append(slowdown)
    print_table([f"n = {n}", "µs per solve", "Times sweep's", "Solved", "First call, s"], rows)
    if qpax:
        print(f"- Throughput: {show(min(qpax))} times qpax's at its best setting.\n", flush=True)


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--sizes", nargs="+", type=positive_int, default=(8, 32, 100))
    add_sweep_options(parser, count=1024, peers=PEERS)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    for n in options.sizes:
        report(n, options)


if __name__ == "__main__":
    main()
