"""The QPs of Maros and Meszaros as sparse matrices: accuracy and time, beside PIQP.

Accuracy is the largest of the absolute residuals and gap, with each solver asked for all it can
give. Speed is measured apart, at one tolerance, with those errors relative to their terms.
"""

import functools
from pathlib import Path

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import TOL, make_parser, positive_int, select
from benchmarks.harness.runtime import pin_to_one_core
from benchmarks.harness.table import median, print_table
from benchmarks.peers.sparse_piqp import Run, report_speed, run_ours, run_piqp, show_runs

# Tighter than many of the problems allow, so that the solver has to stop by itself.
OUR_TOL = 1e-14

# An answer is counted at each of these whatever its status, and PIQP is run at each.
LEVELS = (1e-6, 1e-9)

# The published counts of the peers leave these out.
LEFT_OUT = ("CVXQP1_L", "CVXQP2_L", "CVXQP3_L")

# Each side's runs: the timed one, and then those for accuracy.
RUNS = {"ours": 2, "piqp": 1 + len(LEVELS)}


def relative_error(data, x, multipliers):
    """The largest of the residuals and the gap, each relative to max(1, its largest term)."""
    import numpy as np

    from benchmarks.judge_convex import absolute_errors

    size = np.abs(np.asarray(x))
    rows = np.concatenate([abs(data["A"]) @ size, abs(data["G"]) @ size, size])
    forces = abs(data["P"]) @ size + np.abs(data["q"])
    terms = np.maximum(1, [rows.max(), forces.max(), size @ forces])
    return np.max(absolute_errors(data, x, multipliers) / terms)


def piqp(data, arrays, tol):
    """The largest absolute error and the iterations. `arrays` are the arguments of `setup`."""
    from benchmarks.judge import Multipliers
    from benchmarks.judge_convex import absolute_errors
    from benchmarks.peers.quadratic import piqp_solver

    solver = piqp_solver(tol, dense=False)
    solver.setup(*arrays)
    solver.solve()
    result = solver.result
    multipliers = Multipliers(result.y, result.z_u, result.z_bl, result.z_bu)
    return max(absolute_errors(data, result.x, multipliers)), result.info.iter


def runs(task):
    """One side's `RUNS` on one problem. Each side has the time limit to itself."""
    import jax
    from scipy.sparse import csc_matrix

    import jaxopt_degen as jd
    from benchmarks.judge_convex import absolute_errors
    from benchmarks.problems.quadratic_programs import read_maros_meszaros

    path, side = task
    data = read_maros_meszaros(path)
    judge = functools.partial(relative_error, data)
    if side == "piqp":
        P, A, G = (csc_matrix(data[key]) for key in "PAG")
        arrays = P, data["q"], A, data["b"], G, None, data["h"], data["lb"], data["ub"]
        accurate = (Run(*piqp(data, arrays, level)) for level in LEVELS)
        return [run_piqp(arrays, TOL, judge), *accurate]
    timed, _ = run_ours(jd.QP(**data), TOL, judge)
    solution = jd.solve(jd.QP(**data), tol=OUR_TOL)
    jax.clear_caches()  # No two problems share a pattern.
    error = max(absolute_errors(data, solution.x, solution.multipliers))
    return [timed, Run(float(error), int(solution.iterations))]


def report(ours, theirs):
    names = [f"jd.solve at {OUR_TOL:g}", *(f"PIQP at {level:g}" for level in LEVELS)]
    columns = zip(*(a[1:] + b[1:] for a, b in zip(ours, theirs, strict=True)), strict=True)
    rows = [
        [
            name,
            *(sum(bool(run.error <= level) for run in column) for level in LEVELS),
            median(run.iterations for run in column if run.iterations >= 0),
        ]
        for name, column in zip(names, columns, strict=True)
    ]
    print()
    print_table([f"Of {len(ours)}", *(f"At {at:g}" for at in LEVELS), "Median iterations"], rows)
    report_speed([(a[0], b[0]) for a, b in zip(ours, theirs, strict=True)], LEVELS[0])


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--data", type=Path, required=True, help="holds maros_meszaros/")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="default: all 134")
    parser.add_argument("--every", type=positive_int, metavar="K", help="run every K-th problem")
    parser.add_argument("--time-limit", type=positive_int, default=300, help="seconds a side")
    options = parser.parse_args()
    pin_to_one_core()
    folder = options.data / "maros_meszaros"
    paths = sorted(folder.glob("*.mat"), key=lambda path: -path.stat().st_size)
    names = [path.stem for path in paths if options.only or path.stem not in LEFT_OUT]
    names = select(parser, options.only, names)[:: options.every]
    if not names:
        parser.error(f"{folder} holds no such problem")
    results = {side: [] for side in RUNS}

    def record(task, result):
        path, side = task
        failed = isinstance(result, Failure)
        results[side].append([Run()] * RUNS[side] if failed else result)
        if failed:
            print(path.stem, side, result, flush=True)
        else:
            errors = ", ".join(f"{run.error:.0e} in {run.iterations}" for run in result[1:])
            print(path.stem, side, show_runs(result[0]), "| absolute", errors, flush=True)

    tasks = [(folder / f"{name}.mat", side) for name in names for side in RUNS]
    run_isolated(runs, tasks, record, time_limit=options.time_limit)
    report(*results.values())


if __name__ == "__main__":
    main()
