"""Parking or the two-link arm on one core: a sweep beside Fatrop and IPOPT, and long horizons."""

import time

from benchmarks.contenders import casadi_map, our_sweep
from benchmarks.harness.options import (
    TOL,
    add_sweep_options,
    make_parser,
    make_solver,
    positive_int,
)
from benchmarks.harness.runtime import configure_jax, in_fresh_process, peak_memory, pin_to_one_core
from benchmarks.harness.table import print_table, share, show
from benchmarks.harness.timing import best_of

PEERS = ("fatrop", "ipopt")

# The middle of the range that each sweep's first states are drawn from.
STARTS = {"parking": (-4.5, 1.0, 0.0, 0.25), "arm": (0.0, 1.0, 0.0, 0.0)}

# IPOPT relaxes the bounds by 1e-8, which lowers its objective by about ten times that.
EQUAL_OBJECTIVE = 1e-6


def sweep(options):
    from benchmarks.problems.sweeps import SWEEPS

    model, family = options.model, SWEEPS[options.model]
    params = family.params(options.count, options.seed)
    contenders = {"jd.sweep": our_sweep(model, params, options.solver)}
    contenders |= {name: casadi_map(name, model, params, None) for name in options.peers}
    compare(model, family, params, contenders, options.repeats)


def compare(model, family, params, contenders, repeats):
    """Print the speed and the objectives of each contender on a sweep, beside the first's."""
    import jax
    import numpy as np

    objective = family.problem(params[0]).objective
    rows, ours = [], None
    for name, (call, read) in contenders.items():
        timing = best_of(call, repeats)
        answer = read(timing.result)
        values = np.asarray(jax.vmap(objective)(answer.x, params))
        ours = ours or (timing.best, values)
        gain = (values - ours[1]) / np.abs(values)
        rows.append(
            [
                name,
                1e6 * timing.best / len(params),
                timing.best / ours[0],
                share(family.solved(params, answer)),
                *(int(np.sum(sign * gain > EQUAL_OBJECTIVE)) for sign in (1, -1)),
                timing.first,
            ]
        )
    heads = ["µs per solve", "Times sweep's", "Solved", "Ours lower", "Ours higher"]
    print_table([f"Sweep, {model}", *heads, "First call, s"], rows)


def one_horizon(name, steps, options):
    """A row of the table. Set-up is all that a first solve takes beyond a second."""
    import jax
    import numpy as np

    from benchmarks.judge import nlp_error
    from benchmarks.problems.sweeps import SWEEPS

    start = np.array(STARTS[options.model])
    problem, began = SWEEPS[options.model].problem(start, steps), time.perf_counter()
    if name == "ipopt":
        from benchmarks.peers.casadi_map import MODELS, prepare_model

        call, read = prepare_model(name, MODELS[options.model], problem, start[None], TOL)
    else:
        import jaxopt_degen as jd

        solver = make_solver(options.solver)
        call, read = lambda: jd.solve(problem.nlp(), solver, tol=TOL), lambda solution: solution
    prepared = time.perf_counter() - began
    timing = best_of(call, options.repeats)
    gigabytes, answer = peak_memory() / 1e9, read(timing.result)
    x, multipliers = jax.tree.map(np.ravel, (answer.x, answer.multipliers))
    error, iterations = float(nlp_error(problem, x, multipliers)), int(answer.iterations)
    return [
        f"{name}, {steps:,} steps",
        timing.best,
        iterations,
        1e3 * timing.best / iterations,
        f"{error:.0e}",
        f"{problem.objective(x, None):.6f}",
        prepared + timing.first - timing.best,
        gigabytes,
    ]


def horizons(options):
    ours = [in_fresh_process(one_horizon, "jd.solve", steps, options) for steps in options.steps]
    peers = []
    if "ipopt" in options.peers:
        peers.append(in_fresh_process(one_horizon, "ipopt", options.steps[-1], options))
    heads = ["Seconds", "Iterations", "ms each", "Error", "Objective", "Set-up, s", "Peak GB"]
    print_table(["One problem", *heads], ours + peers)
    print(f"- An iteration: {show(ours[-1][3] / ours[0][3])} times one of the first horizon.")
    for peer in peers:
        print(f"- IPOPT takes {show(peer[1] / ours[-1][1])} times as long.")


def main():
    parts = {"sweep": sweep, "horizons": horizons}
    parser = make_parser(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", choices=STARTS, default="parking")
    parser.add_argument("--steps", nargs="+", type=positive_int, default=(1000, 10000))
    add_sweep_options(parser, peers=PEERS)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    parts[options.part](options)


if __name__ == "__main__":
    main()
