"""The first call, compiling included. Each is in a new process, on one core, with no cache.

models   five models beside the yardstick: `jit` of one Hessian-vector product of the same model
netlib   the feasible LPs, as sparse problems
qp       a dense QP of 200 unknowns
pglib    AC power flow, by default every third case
macmpec  with like operations grouped into arrays, and pairs typed as inequalities
growth   models ten times as large: parking's steps, and a chain typed on scalars
cache    the five models in a first and a second process, with JAX's persistent cache on

Imports and reading files are not timed. The stages do not overlap; "solving" is what is left.
"""

import functools
import math
import tempfile
import time
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.options import make_parser, positive_int, select
from benchmarks.harness.runtime import pin_to_one_core
from benchmarks.harness.stages import STAGES, stages
from benchmarks.harness.table import median, print_table, ratio, share, show
from benchmarks.harness.timing import compilations, timed
from benchmarks.problems.reference import read_reference

CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}

# A case is the name of a function of `first_call_cases`, and its first argument.
MODELS = {name: ("one_of_sweep", name) for name in ("hs71", "parking", "arm")} | {
    "case118": ("pglib", "case118_ieee"),
    "pack-rig1-8": ("scalar_macmpec", "pack-rig1-8"),
}
GROWTH = {f"parking-{steps}": ("parking", steps) for steps in (30, 300, 3000)} | {
    f"chain-{links}": ("scalar_chain", links) for links in (30, 300)
}
COLLECTIONS = {"netlib": "netlib_lp", "pglib": "pglib", "macmpec": "macmpec"}
NEED_DATA = {*COLLECTIONS.values(), "scalar_macmpec"}

HEADS = ["First call, s", "Solved", *map(str.capitalize, STAGES)]


@dataclass(frozen=True)
class Call:
    """A first call. One that gave no result took forever, and `solved` says why."""

    solved: str
    seconds: float = math.inf
    stages: dict[str, float] = field(default_factory=dict)
    recompilations: int | None = None  # in a second call

    def cells(self):
        return [self.seconds, self.solved, *map(self.stages.get, STAGES)]


def measure(case, options, *, yardstick=False, again=False, cache=None) -> Call:
    import jax

    from benchmarks import first_call_cases

    if cache:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    function, argument = case
    case = getattr(first_call_cases, function)(argument, options)
    if yardstick:
        case = first_call_cases.yardstick(case.problem)
    with stages(CLOCKS[options.clock]) as split:
        seconds, result = timed(case.call, CLOCKS[options.clock])
    with compilations() as compiled:
        if again:
            timed(case.call)
    solved = "yes" if case.is_right(result) else "no"
    return Call(solved, seconds, split, len(compiled) if again else None)


def run(case, options, **settings) -> Call:
    """`measure` in a process of its own."""
    results = {}
    task = functools.partial(measure, options=options, **settings)
    run_isolated(task, [case], results.__setitem__, time_limit=options.time_limit)
    result = results[case]
    if isinstance(result, Failure):
        return Call(f"{result.kind} {result.detail}".strip().splitlines()[0])
    return result


def run_all(cases, options):
    """Print a row as each case ends, and return the calls by name."""
    calls = {}

    def row(name):
        calls[name] = run(cases[name], options)
        return [name, *calls[name].cells()]

    print_table([options.part, *HEADS], map(row, cases))
    return calls


def models(cases, options):
    def row(name):
        call = run(cases[name], options, again=True)
        yardstick = run(cases[name], options, yardstick=True).seconds
        return [
            name,
            _times(call.seconds, yardstick),
            yardstick,
            *call.cells(),
            call.recompilations,
        ]

    heads = ["Model", "Times yardstick", "Yardstick, s", *HEADS, "Second call's compilations"]
    print_table(heads, map(row, cases))


def collection(cases, options):
    calls = run_all(cases, options)
    worst = max(calls, key=lambda name: calls[name].seconds)
    print(f"- Solved: {share([call.solved == 'yes' for call in calls.values()])}.")
    print(f"- Median: {show(median(call.seconds for call in calls.values()))} s.")
    print(f"- Worst: {show(calls[worst].seconds)} s, on {worst}.")


def growth(cases, options):
    calls = run_all(cases, options)
    for small, large in pairwise(calls):
        if cases[small][0] == cases[large][0]:
            times = _times(calls[large].seconds, calls[small].seconds)
            print(f"- {large} takes {show(times)} times as long as {small}.")


def cache(cases, options):
    def rows():
        for name, case in cases.items():
            with tempfile.TemporaryDirectory() as folder:
                for process in ("first", "second"):
                    yield [name, process, *run(case, options, cache=folder).cells()]

    print_table(["Model", "Process", *HEADS], rows())


PARTS = {
    "models": (models, MODELS),
    "qp": (run_all, {"dense-200": ("qp", 200)}),
    "growth": (growth, GROWTH),
    "cache": (cache, MODELS),
}


def _times(seconds, other):
    return ratio(seconds, other) if math.isfinite(other) else math.nan


def _read_collection(parser, part, data):
    if data is None:
        parser.error(f"{part} needs --data")
    try:
        rows = read_reference(data, part)
    except OSError as error:
        parser.error(f"--data: {error}")
    names = (name for name, row in rows.items() if row.get("kind", "feasible") == "feasible")
    return {name: (COLLECTIONS[part], name) for name in names}


def main():
    parser = make_parser(__doc__)
    parser.add_argument("part", nargs="?", choices=[*PARTS, *COLLECTIONS], default="models")
    parser.add_argument("--data", type=Path, help="the folder holding netlib/, pglib/, macmpec/")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these problems")
    parser.add_argument("--every", type=positive_int, metavar="K", help="run every K-th problem")
    parser.add_argument("--time-limit", type=positive_int, default=120, help="seconds for each")
    parser.add_argument(
        "--clock", choices=CLOCKS, default="wall", help="cpu is steadier on a busy machine"
    )
    options = parser.parse_args()
    part = options.part
    report, cases = PARTS.get(part) or (collection, _read_collection(parser, part, options.data))
    every = options.every or (3 if part == "pglib" and not options.only else 1)
    cases = {name: cases[name] for name in select(parser, options.only, cases)[::every]}
    if options.data is None and (names := [n for n in cases if cases[n][0] in NEED_DATA]):
        parser.error(f"--data is needed for {', '.join(names)}")
    pin_to_one_core()
    report(cases, options)


if __name__ == "__main__":
    main()
