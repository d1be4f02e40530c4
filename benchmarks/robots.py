"""Throughput on one core on QPs recorded from robots, beside DAQP called from a Python loop.

Right is DAQP's objective and feasibility, to 1e-6 in float64 and 1e-3 in float32, and for our
answers success too. Both are relative to the sizes of their terms.
"""

import statistics
from pathlib import Path

from benchmarks.harness.options import add_sweep_options, make_parser, select
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import in_turns

ALLOWED = {"float64": 1e-6, "float32": 1e-3}


def errors(data, x, reference):
    import numpy as np

    def objective(x, P, q):
        return np.einsum("ki,kij,kj->k", x, P, x) / 2 + np.sum(q * x, 1)

    P, q, G, h = (data[key] for key in "PqGh")
    gap = np.abs(objective(x, P, q) - objective(reference, P, q))
    size = np.abs(reference).max(1, keepdims=True)
    terms = objective(size + np.zeros_like(q), np.abs(P), np.abs(q))
    rows = np.abs(h) + np.abs(G).sum(2) * size
    # Some rows have no entries and a limit of -1e-17, which no answer can meet.
    violation = np.where(G.any(2), np.einsum("kij,kj->ki", G, x) - h, 0.0)
    tiny = np.finfo(float).tiny
    return np.maximum(gap / (terms + tiny), np.max(violation / (rows + tiny), 1))


def measure(name, options):
    import jax
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.peers.quadratic import daqp_sweep
    from benchmarks.problems.robots import load

    data = load(options.data, name, options.count)
    n = data["q"].shape[1]
    none = {"A": np.zeros((options.count, 0, n)), "b": np.zeros((options.count, 0))}
    daqp, read = daqp_sweep(data | none)

    def sweep(arrays):
        return jd.sweep(lambda arrays: jd.QP(**arrays), arrays)

    def call(function, dtype):
        arrays = jax.device_put({key: array.astype(dtype) for key, array in data.items()})
        return lambda: function(arrays)

    ways = (sweep, "float64"), (jax.jit(sweep), "float64"), (jax.jit(sweep), "float32")
    *ours, peer = in_turns([*(call(*way) for way in ways), daqp], options.repeats)
    reference, right = read(peer.result)[0], []
    for timing, (_, dtype) in zip(ours, ways, strict=True):
        error = errors(data, np.asarray(timing.result.x, float), reference)
        right.append(np.asarray(timing.result.success) & (error <= ALLOWED[dtype]))
    speeds = [peer.best / timing.best for timing in ours]
    microseconds = 1e6 * peer.best / options.count
    return [name, n, microseconds, *speeds, share(right[0] & right[1]), share(right[2])]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="holds ik_qp/ and mpc_qp/")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these sequences")
    add_sweep_options(parser, count=600, repeats=7)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    from benchmarks.problems.robots import names

    rows = [measure(name, options) for name in select(parser, options.only, names(options.data))]
    heads = ["DAQP's µs", "Throughput", "Under jit", "In float32", "Right", "Right in float32"]
    print_table(["Sequence", "Unknowns", *heads], rows)
    direct, jitted = (show(statistics.geometric_mean(row[k] for row in rows)) for k in (3, 4))
    print(f"- Geometric mean: {direct} times DAQP's throughput, and {jitted} times under jit.")


if __name__ == "__main__":
    main()
