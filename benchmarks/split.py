"""Where a sweep's time goes: XLA's own trace of its kernels, summed by kind."""

import collections
import re
import statistics
import tempfile
from pathlib import Path

from benchmarks.harness.options import make_parser
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table

INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*)$", re.MULTILINE)

# An instruction is of the first kind whose expression it matches. Loops only contain others.
KINDS = {
    None: r" (while|conditional|call)\(",
    "kernel: factor": r"jaxopt_degen_\w+_(ldl|ldu|lu|condense)\"",
    "kernel: substitute": r"jaxopt_degen_\w+_solve\"",
    "kernel: products": r"jaxopt_degen_\w+\"",
    "XLA: reductions": r"^\S*reduce",
    "XLA: copies": r"^(copy|wrapped_broadcast)",
    "XLA: other passes": r"",
}


def compiled_sweep(name):
    import jax

    import jaxopt_degen as jd
    from benchmarks.problems.quadratic_programs import dense_batch
    from benchmarks.problems.sweeps import SWEEPS

    if name == "qp":
        make_problem, params = lambda data: jd.QP(**data), dense_batch(1024, 32)
    else:
        make_problem, params = SWEEPS[name].make_problem, SWEEPS[name].params()
    params = jax.device_put(params)
    lowered = jax.jit(lambda p: jd.sweep(make_problem, p)).lower(params)
    # Within jit, a sweep cannot ask for the widest vectors itself.
    return lowered.compile({"xla_cpu_prefer_vector_width": 512}), params


def split(name):
    """The share of each kind, and the kernels launched for each problem."""
    import jax

    sweep, params = compiled_sweep(name)
    count = len(jax.block_until_ready(sweep(params)).status)
    text = dict(INSTRUCTION.findall(sweep.as_text()))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(sweep(params))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    durations = collections.defaultdict(list)
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        if event.name in text:
            durations[event.name].append(event.duration_ns)
    totals = dict.fromkeys(KINDS, 0.0)
    for instruction, times in durations.items():
        line = f"{instruction} = {text[instruction]}"
        kind = next(kind for kind, expression in KINDS.items() if re.search(expression, line))
        # The median leaves out the times at which the process was not running.
        totals[kind] += statistics.median(times) * len(times)
    del totals[None]
    shares = [f"{total / sum(totals.values()):.0%}" for total in totals.values()]
    return [*shares, sum(map(len, durations.values())) / count]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("sweeps", nargs="+", choices=("hs71", "balls", "parking", "qp"))
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()
    names = [*filter(None, KINDS), "Launches for each problem"]
    print_table(["", *options.sweeps], list(zip(names, *map(split, options.sweeps), strict=True)))


if __name__ == "__main__":
    main()
