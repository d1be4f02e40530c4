"""Statuses, values and certificates on seeded LPs, checked against HiGHS."""

from benchmarks.harness.options import add_sweep_options, make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import median, print_table, share

# The relative difference up to which two optimal values agree.
VALUE_TOLERANCE = 1e-6


def highs(data):
    """The name of the LP's status, and its optimal value or None."""
    import numpy as np
    from scipy.optimize import linprog

    constraints = (*(data[key] for key in "GhAb"), np.column_stack([data["lb"], data["ub"]]))
    result = linprog(data["c"], *constraints)
    if result.status == 0:
        return "SOLVED", result.fun
    # Presolve does not tell the two failures apart, and a problem without a cost does.
    feasibility = linprog(np.zeros_like(data["c"]), *constraints)
    return {0: "UNBOUNDED", 2: "INFEASIBLE"}[feasibility.status], None


def compare(data, solution):
    """HiGHS's status, whether ours is the same, and whether our value or certificate checks."""
    import jaxopt_degen as jd
    from benchmarks.judge_convex import proves_infeasible, proves_unbounded

    status, value = highs(data)
    if status == "SOLVED":
        checks = abs(solution.value - value) <= VALUE_TOLERANCE * max(1.0, abs(value))
    elif status == "INFEASIBLE":
        checks = proves_infeasible(data, solution.certificate.multipliers)
    else:
        checks = proves_unbounded(data, solution.x, solution.certificate.direction)
    return status, bool(solution.status == jd.Status[status]), bool(checks)


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--shape", nargs=3, type=positive_int, default=(20, 24, 6), help="n, G, A")
    add_sweep_options(parser, count=1000, repeats=None)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    import jax
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.problems.linear_programs import linear_program

    seeds = range(options.seed, options.seed + options.count)
    problems = [linear_program(seed, *options.shape) for seed in seeds]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    solutions = jax.device_get(jd.sweep(lambda data: jd.LP(**data), batch))
    groups = {}
    for k, data in enumerate(problems):
        solution = jax.tree.map(lambda leaf, k=k: leaf[k], solutions)
        status, agrees, checks = compare(data, solution)
        groups.setdefault(status, []).append((agrees, checks, int(solution.iterations)))
        if not (agrees and checks):
            print(f"Seed {seeds[k]} is {status}, and ended {jd.Status(solution.status).name}.")
    rows = []
    for status, group in sorted(groups.items()):
        agrees, checks, iterations = zip(*group, strict=True)
        rows.append([status, share(agrees), share(checks), median(iterations), max(iterations)])
    header = ["HiGHS", "Same status", "Value or certificate checks", "Median iterations", "Most"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
