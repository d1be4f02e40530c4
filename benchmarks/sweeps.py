"""Throughput on one core: jd.sweep and jit(vmap(jd.solve)) beside IPOPT, sqpmethod, slsqp-jax."""

from dataclasses import dataclass

from benchmarks.contenders import OURS, PEERS
from benchmarks.harness.options import add_sweep_options, make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import best_of

SWEEP_NAMES = ("hs71", "balls")


@dataclass(frozen=True)
class Throughput:
    microseconds: float  # for each problem
    first_call: float  # seconds, for the whole batch
    solved: str


def measure(contender, sweep_name, count, options) -> Throughput:
    from benchmarks.problems.sweeps import SWEEPS

    sweep = SWEEPS[sweep_name]
    params = sweep.params(options.count, options.seed)[:count]
    call, read = contender(sweep_name, params, options.solver)
    timing = best_of(call, options.repeats)
    solved = sweep.solved(params, read(timing.result))
    return Throughput(1e6 * timing.best / len(params), timing.first, share(solved))


def report(sweep_name, results):
    slowdown = {
        name: result.microseconds / results["sweep"].microseconds
        for name, result in results.items()
    }
    print_table(
        [sweep_name, "µs per solve", "Times sweep's", "Solved", "First call, s"],
        [
            [name, result.microseconds, slowdown[name], result.solved, result.first_call]
            for name, result in results.items()
        ],
    )
    if "ipopt" in results:
        print(f"- Throughput: {show(slowdown['ipopt'])} times IPOPT's.")
    if fastest := min(results.keys() & PEERS.keys(), key=slowdown.get, default=None):
        print(f"- Throughput: {show(slowdown[fastest])} times the fastest peer's ({fastest}).")
    print(f"- Plain vmap takes {show(slowdown['vmap'])} times as long as sweep.\n", flush=True)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEP_NAMES, default=SWEEP_NAMES)
    parser.add_argument("--peer-count", type=positive_int, help="peers solve only the first few")
    add_sweep_options(parser, peers=PEERS)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()

    for sweep_name in options.sweeps:
        results = {name: measure(OURS[name], sweep_name, None, options) for name in OURS}
        for name in options.peers:
            results[name] = measure(PEERS[name], sweep_name, options.peer_count, options)
        report(sweep_name, results)


if __name__ == "__main__":
    main()
