"""Record the status, iterations and x of varied problems, or compare with such a record.

Save a record before a change that should alter no numerical rule, and compare after it.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np

import jaxopt_degen as jd
from benchmarks import robustness
from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import make_parser, positive_int
from benchmarks.harness.table import print_table
from benchmarks.problems.hostile import FAULTS, Form, hostile
from benchmarks.problems.sweeps import SWEEPS

# Each case is a family of problems, a precision and a solver.
FAMILIES = {
    "LP": [jd.LCPPathFollowing()],
    "QP": [jd.LCPPathFollowing(), jd.InteriorPoint()],
    "sparse QP": [jd.LCPPathFollowing()],
    "LCP": [jd.LCPPathFollowing(), jd.LCPPathFollowing(accelerate=False)],
    "NLP": [jd.InteriorPoint(), jd.StabilizedSQP(), jd.VIPathFollowing()],
    "VI": [jd.VIPathFollowing(), jd.VIPathFollowing(accelerate=False)],
    "hs71": [jd.InteriorPoint(), jd.StabilizedSQP(), jd.InteriorPoint(globalize=False)],
    "balls": [jd.InteriorPoint(), jd.StabilizedSQP(globalize=False)],
    "parking": [jd.InteriorPoint()],
}
CASES = [
    (family, dtype, solver)
    for family, solvers in FAMILIES.items()
    for solver in solvers
    for dtype in ("float64", "float32")
]

FIELDS = ("status", "iterations", "x")

# Two answers agree up to roundoff if x differs by this many roundoffs of its largest entry.
ROUNDOFFS = 1e3


def solve(case):
    family, dtype, solver = case
    if family in SWEEPS:
        make_problem, params = SWEEPS[family].make_problem, SWEEPS[family].params(8)
    else:
        form = Form(family.split()[-1], dtype, sparse=family.startswith("sparse"))
        problems = [hostile(form, 0, index)[1] for index in range(2 * len(FAULTS))]
        make_problem = functools.partial(robustness.make_problem, form)
        params = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    with jax.enable_x64(dtype == "float64"):
        solution = jd.sweep(make_problem, params, solver)
    return {field: np.asarray(getattr(solution, field)) for field in FIELDS}


def differences(now, then):
    """For how many problems each field differs."""
    allowed = ROUNDOFFS * np.finfo(now["x"].dtype).eps * np.abs(then["x"]).max(1, keepdims=True)
    with np.errstate(invalid="ignore"):
        moved = np.abs(now["x"] - then["x"]) > allowed
    moved |= np.isnan(now["x"]) != np.isnan(then["x"])
    return [*(int(np.sum(now[f] != then[f])) for f in FIELDS[:2]), int(moved.any(1).sum())]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("action", choices=("save", "compare"))
    parser.add_argument("record", type=Path, help="a .npz file")
    parser.add_argument("--jobs", type=positive_int, default=1, help="processes at a time")
    options = parser.parse_args()
    if options.action == "compare" and not options.record.exists():
        parser.error(f"{options.record} does not exist. Save it first.")
    results = {}

    def keep(case, result):
        if isinstance(result, Failure):
            raise RuntimeError(f"{case}: {result.kind} {result.detail}")
        results[", ".join(map(str, case))] = result

    run_isolated(solve, CASES, keep, time_limit=300, jobs=options.jobs)
    count = sum(len(result["status"]) for result in results.values())
    if options.action == "save":
        arrays = {f"{name}: {f}": result[f] for name, result in results.items() for f in FIELDS}
        np.savez(options.record, **arrays)
        print(f"- Saved {count} problems.")
        return
    with np.load(options.record) as record:
        rows = [
            [name, *differences(result, {f: record[f"{name}: {f}"] for f in FIELDS})]
            for name, result in results.items()
        ]
    changed = [row for row in rows if any(row[1:])]
    if changed:
        print_table(["Case", *(f"Other {field}" for field in FIELDS)], changed)
    print(f"- {count} problems in {len(rows)} cases, of which {len(changed)} differ.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
