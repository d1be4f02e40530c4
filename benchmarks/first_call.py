"""The first call on hs71, compiling included, beside slsqp-jax's; and what a second call compiles.

Each row runs on one core in a new process with no persistent cache. Imports are not timed. The
second call has other parameters of the same shape.
"""

from dataclasses import dataclass

from benchmarks.harness.options import TOL, make_parser, make_solver
from benchmarks.harness.runtime import in_fresh_process, pin_to_one_core
from benchmarks.harness.table import print_table, show
from benchmarks.harness.timing import compilations, timed

BATCH = 1024

# Whether each setting of the peer uses exact Hessians.
PEERS = {"slsqp-jax, defaults": False, "slsqp-jax, exact Hessians": True}


@dataclass(frozen=True)
class Calls:
    first_seconds: float
    first_compilations: int
    second_seconds: float
    second_compilations: int
    solved: bool


def our_solve(sweep, solver_name):
    import jaxopt_degen as jd

    return lambda p: jd.solve(sweep.make_problem(p), make_solver(solver_name), tol=TOL)


def our_sweep(sweep, solver_name):
    import jaxopt_degen as jd

    return lambda params: jd.sweep(sweep.make_problem, params, make_solver(solver_name), tol=TOL)


def slsqp_solve(sweep, exact_hessian):
    import jax

    from benchmarks.peers import slsqp

    solve = slsqp.make_solve(sweep.problem(sweep.params(1)[0]), TOL, exact_hessian)
    return jax.jit(lambda p: solve(sweep.problem(p).args))


def measure(make_call, setting, batched=False) -> Calls:
    import jax

    from benchmarks.problems.sweeps import SWEEPS

    sweep = SWEEPS["hs71"]
    call = make_call(sweep, setting)
    first, second = (sweep.params(BATCH if batched else 1, seed) for seed in (0, 1))
    lanes = slice(None) if batched else 0
    with compilations() as first_compiled:
        first_seconds, _ = timed(lambda: call(first[lanes]))
    with compilations() as second_compiled:
        second_seconds, answer = timed(lambda: call(second[lanes]))
    if not batched:
        answer = jax.tree.map(lambda leaf: leaf[None], answer)
    solved = bool(sweep.solved(second, answer).all())
    return Calls(first_seconds, len(first_compiled), second_seconds, len(second_compiled), solved)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave out slsqp-jax")
    options = parser.parse_args()
    pin_to_one_core()

    results = {
        "solve": in_fresh_process(measure, our_solve, options.solver),
        f"sweep of {BATCH:,}": in_fresh_process(measure, our_sweep, options.solver, True),
    }
    recompiled = sum(calls.second_compilations for calls in results.values())
    peers = {} if options.no_peer else PEERS
    for name, exact_hessian in peers.items():
        results[name] = in_fresh_process(measure, slsqp_solve, exact_hessian)

    print_table(
        ["hs71", "First call, s", "Compilations", "Second call, ms", "Compilations", "Solved"],
        [
            [
                name,
                calls.first_seconds,
                calls.first_compilations,
                1e3 * calls.second_seconds,
                calls.second_compilations,
                "yes" if calls.solved else "no",
            ]
            for name, calls in results.items()
        ],
    )
    for name in peers:
        fraction = results["solve"].first_seconds / results[name].first_seconds
        print(f"- The first solve takes {show(fraction)} of the time of {name}.")
    print(f"- Compilations in our second calls: {recompiled}.")


if __name__ == "__main__":
    main()
