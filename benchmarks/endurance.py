"""Repeated solves and solves from several threads: is every answer right, and does memory grow?

Each way of calling runs in a new process. Memory is its resident set after a collection, taken when
a fifth of the calls have filled the caches and again at the end.
"""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd
from benchmarks.harness.journal import FOUND_FAULTS
from benchmarks.harness.options import make_parser, make_solver, positive_int
from benchmarks.harness.runtime import in_fresh_process, resident_memory
from benchmarks.harness.table import print_table, share
from benchmarks.harness.timing import compilations

# The allocator's own drift is a few megabytes. A leak of 12 kB a call would exceed this.
MOST_GROWTH = 10e6

# The size of the array that each new function closes over: 1 MB.
BALLAST = 2**17


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def in_ball(x, target):
    return x @ x - 1


def same_functions(target, solver):
    return jd.solve(jd.NLP(distance, np.zeros(3), args=target, ineq=in_ball), solver)


def new_lambdas(target, solver):
    table = np.resize(target, BALLAST)
    problem = jd.NLP(
        lambda x: jnp.sum((x - jnp.asarray(table)[:3]) ** 2), np.zeros(3), ineq=lambda x: x @ x - 1
    )
    return jd.solve(problem, solver)


def sweeps(target, solver):
    def make_problem(shift):
        return jd.NLP(distance, np.zeros(3), args=target + shift, ineq=in_ball)

    return jd.sweep(make_problem, np.zeros(1 + int(100 * abs(target[0]))), solver)


def mixed(target, solver):
    call = (same_functions, new_lambdas, sweeps)[int(1000 * abs(target[1])) % 3]
    return call(target, solver)


# The call, and the threads that make it.
WAYS = {
    "`solve`, the same functions": (same_functions, 1),
    "`solve`, new lambdas over a new 1 MB array": (new_lambdas, 1),
    "`sweep`, new functions and counts": (sweeps, 1),
    "All three, from 4 threads": (mixed, 4),
}


def measure(way, options):
    (call, threads), solver = WAYS[way], make_solver(options.solver)

    def is_right(target):
        solution = jax.device_get(call(target, solver))
        nearest = target / max(1.0, np.linalg.norm(target))
        return bool(solution.success.all()) and np.abs(solution.x - nearest).max() < 1e-6

    targets = np.random.default_rng(options.seed).normal(size=(options.count * 5 // 4, 3))
    with ThreadPoolExecutor(threads) as pool:
        right = list(pool.map(is_right, targets[options.count :]))
        gc.collect()
        before = resident_memory()
        with compilations() as compiled:
            right += pool.map(is_right, targets[: options.count])
        gc.collect()
        return right, before, resident_memory(), len(compiled)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--count", type=positive_int, default=1000, help="calls between readings")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows, sound = [], True
    for way in WAYS:
        right, before, after, compiled = in_fresh_process(measure, way, options)
        rows.append([way, share(right), before / 1e6, (after - before) / 1e6, compiled])
        sound &= all(right) and after - before < MOST_GROWTH
    print_table(["Calls", "Right", "Memory, MB", "Growth, MB", "Compilations"], rows)
    sys.exit(0 if sound else FOUND_FAULTS)


if __name__ == "__main__":
    main()
