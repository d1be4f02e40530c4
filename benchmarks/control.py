"""Parking or the two-link arm on one core, with peers: a sweep, one solve, and long horizons."""

import statistics
import time

from benchmarks.contenders import casadi_map, our_solve, our_sweep
from benchmarks.harness.options import (
    TOL,
    add_sweep_options,
    make_parser,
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


def first_states(options):
    """The middle one, and then random ones."""
    from benchmarks.problems.sweeps import SWEEPS

    drawn = SWEEPS[options.model].params(options.states, options.seed)
    return [STARTS[options.model], *drawn[1:]]


def solves(name, steps, options):
    """A row of the table, with geometric means over the first states.

    Set-up is all that the first solve takes beyond a second.
    """
    import dataclasses
    import functools

    import jax
    import numpy as np

    from benchmarks.judge import is_solved, nlp_error
    from benchmarks.problems.sweeps import SWEEPS

    family, starts = SWEEPS[options.model], np.array(first_states(options))
    if steps is not None:
        family = dataclasses.replace(family, problem=functools.partial(family.problem, steps=steps))
    began = time.perf_counter()
    if name in PEERS:
        from benchmarks.peers.casadi_map import MODELS, prepare_model

        problem = family.problem(starts[0])
        call, read = prepare_model(name, MODELS[options.model], problem, starts[:1], TOL)
    else:
        call, read = our_solve(family, starts[0], options.solver)
    prepared, runs = time.perf_counter() - began, []
    for start in starts:
        if name in PEERS:
            timing = best_of(functools.partial(call, p=start), options.repeats)
        else:
            timing = best_of(functools.partial(call.func, jax.device_put(start)), options.repeats)
        answer, problem = read(timing.result), family.problem(start)
        x, multipliers = jax.tree.map(np.ravel, (answer.x, answer.multipliers))
        solved = is_solved(np.all(answer.success), nlp_error(problem, x, multipliers))
        value = float(problem.objective(x, None))
        runs.append((timing.best, int(answer.iterations), value, solved, timing.first))
    seconds, iterations, values, solved, firsts = zip(*runs, strict=True)
    mean = statistics.geometric_mean
    return [
        name if steps is None else f"{name}, {steps:,} steps",
        1e3 * mean(seconds),
        f"{min(iterations)} to {max(iterations)}",
        1e3 * mean(seconds) / mean(max(count, 1) for count in iterations),
        share(solved),
        f"{mean(values):.6f}",
        prepared + firsts[0] - seconds[0],
        peak_memory() / 1e9,
    ]


def print_solves(ours, peers):
    heads = ["ms", "Iterations", "ms each", "Solved", "Objective", "Set-up, s", "Peak GB"]
    print_table(["One problem, under jit", *heads], ours + peers)
    for peer in peers:
        print(f"- {peer[0]} takes {show(peer[1] / ours[-1][1])} times as long.")


def single(options):
    ours, *peers = (
        in_fresh_process(solves, name, None, options) for name in ("jd.solve", *options.peers)
    )
    print_solves([ours], peers)


def horizons(options):
    ours = [in_fresh_process(solves, "jd.solve", steps, options) for steps in options.steps]
    peers = []
    if "ipopt" in options.peers:
        peers.append(in_fresh_process(solves, "ipopt", options.steps[-1], options))
    print_solves(ours, peers)
    print(f"- An iteration: {show(ours[-1][3] / ours[0][3])} times one of the first horizon.")


def main():
    parts = {"sweep": sweep, "single": single, "horizons": horizons}
    parser = make_parser(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", choices=STARTS, default="parking")
    parser.add_argument("--steps", nargs="+", type=positive_int, default=(1000, 10000))
    parser.add_argument("--states", type=positive_int, default=5, help="first states, if no sweep")
    add_sweep_options(parser, peers=PEERS)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    parts[options.part](options)


if __name__ == "__main__":
    main()
