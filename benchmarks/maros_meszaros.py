"""Accuracy and iterations on the convex QPs of Maros and Meszaros, beside PIQP."""

from pathlib import Path

from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import median, print_table, show

# Tighter than many of the problems allow, so that the solver has to stop by itself.
OUR_TOL = 1e-14

# An answer is counted at each of these whatever its status, and PIQP is run at each.
LEVELS = (1e-6, 1e-9)


def ours(data):
    """The largest absolute error, the iterations and the status."""
    import jaxopt_degen as jd
    from benchmarks.judge_convex import absolute_errors

    solution = jd.solve(jd.QP(**data), tol=OUR_TOL)
    error = max(absolute_errors(data, solution.x, solution.multipliers))
    return error, int(solution.iterations), jd.Status(int(solution.status)).name


def piqp(data, tol):
    """The largest absolute error and the iterations."""
    from scipy.sparse import csc_matrix

    from benchmarks.judge import Multipliers
    from benchmarks.judge_convex import absolute_errors
    from benchmarks.peers.quadratic import piqp_solver

    P, A, G = (csc_matrix(data[key]) for key in "PAG")
    solver = piqp_solver(tol, dense=False)
    solver.setup(P, data["q"], A, data["b"], G, None, data["h"], data["lb"], data["ub"])
    solver.solve()
    result = solver.result
    multipliers = Multipliers(result.y, result.z_u, result.z_bl, result.z_bu)
    return max(absolute_errors(data, result.x, multipliers)), result.info.iter


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="the folder of .mat files")
    parser.add_argument("--largest", type=positive_int, default=1000, help="unknowns plus rows")
    parser.add_argument("--names", nargs="+", help="default: all")
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    from benchmarks.problems.quadratic_programs import maros_meszaros

    problems = maros_meszaros(options.data, options.largest)
    if options.names:
        problems = {name: data for name, data in problems.items() if name in options.names}
    if not problems:
        parser.error(f"{options.data} holds no such problem")
    results = {"jd.solve": [], **{f"PIQP at {level:g}": [] for level in LEVELS}}
    for name, data in problems.items():
        error, iterations, status = ours(data)
        print(f"{name}: {status}, error {error:.1e}, {iterations} iterations", flush=True)
        results["jd.solve"].append((error, iterations))
        for level in LEVELS:
            results[f"PIQP at {level:g}"].append(piqp(data, level))

    print()
    rows = [
        [
            name,
            *(sum(bool(error <= level) for error, _ in runs) for level in LEVELS),
            median(iterations for _, iterations in runs),
        ]
        for name, runs in results.items()
    ]
    print_table([f"Of {len(problems)}", *(f"At {x:g}" for x in LEVELS), "Median iterations"], rows)
    print(f"- Iterations: {show(rows[0][-1] / rows[-1][-1])} times those of {rows[-1][0]}.")


if __name__ == "__main__":
    main()
