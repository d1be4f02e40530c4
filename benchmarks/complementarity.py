"""Natural residuals and iterations on planted LCPs and VIs."""

from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import median, print_table, share

TOL = 1e-12


def measure(kind, accelerate, data, planted):
    """Whether the solve succeeded, its natural residual, and its iterations."""
    import numpy as np

    import jaxopt_degen as jd
    from benchmarks.problems.complementarity import natural_residual, planted_operator

    if kind == "LCP":
        solution = jd.solve(jd.LCP(**data), jd.LCPPathFollowing(accelerate), tol=TOL)
        operator = data["M"] @ solution.x + data["q"]
    else:
        start, bounds = np.zeros_like(planted), {"lb": data["lb"], "ub": data["ub"]}
        problem = jd.VI(planted_operator, start, args=(data, planted), **bounds)
        solution = jd.solve(problem, jd.VIPathFollowing(accelerate), tol=TOL)
        operator = planted_operator(np.asarray(solution.x), data, planted)
    residual = natural_residual(solution.x, operator, data["lb"], data["ub"])
    return bool(solution.success), float(residual), int(solution.iterations)


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--sizes", nargs="+", type=positive_int, default=(10, 200))
    parser.add_argument("--count", type=positive_int, default=8, help="of each family and size")
    parser.add_argument("--textbook", action="store_true", help="use accelerate=False")
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    from benchmarks.problems.complementarity import FAMILIES, planted_lcp

    rows = []
    for kind in ("LCP", "VI"):
        for family in FAMILIES:
            runs = [
                measure(kind, not options.textbook, *planted_lcp(family, n, seed))
                for n in options.sizes
                for seed in range(options.count)
            ]
            solved, residuals, steps = zip(*runs, strict=True)
            rows.append(
                [f"{kind}, {family}", share(solved), max(residuals), median(steps), max(steps)]
            )
    print_table(["Family", "Solved", "Largest natural residual", "Median iterations", "Most"], rows)


if __name__ == "__main__":
    main()
