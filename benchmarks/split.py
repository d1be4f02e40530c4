"""Where a sweep's time goes: samples of the processor by Linux's `perf`, summed by kind."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import time

from benchmarks.harness.options import TOL, make_parser
from benchmarks.harness.runtime import configure_jax, pin_to_one_core
from benchmarks.harness.table import print_table

SAMPLED_SECONDS = 2.0

# perf takes a while to attach.
START_SECONDS = 2.0

# A sample is of the first kind whose expression its library and function match.
KINDS = {
    "Forming and factoring the matrix": r"degen::.*(Condense|Ldl>|Lu>|SparseFactor)",
    "Substituting": r"degen::.*Solve",
    "The machine's maps, reductions and products": r"degen::",
    "The C library: copies, `sin`, `log`": r"lib[cm]\.so",
    "XLA and Python": r"",
}


def make_sweep(name):
    import jax

    import jaxopt_degen as jd
    from benchmarks.problems.quadratic_programs import dense_batch
    from benchmarks.problems.sweeps import SWEEPS

    if name == "qp":
        make_problem, params = lambda data: jd.QP(**data), dense_batch(1024, 32)
    else:
        make_problem, params = SWEEPS[name].make_problem, SWEEPS[name].params()
    # Under jit it starts no threads, which perf can fail to follow.
    sweep, params = jax.jit(lambda p: jd.sweep(make_problem, p, tol=TOL)), jax.device_put(params)
    return lambda: jax.block_until_ready(sweep(params))


def split(name):
    """The share of each kind."""
    sweep = make_sweep(name)
    sweep()
    with tempfile.TemporaryDirectory() as folder:
        samples = os.path.join(folder, "samples")
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-o", samples, "-p", str(os.getpid())]
        with subprocess.Popen(record) as recorder:
            time.sleep(START_SECONDS)
            began = time.process_time()
            while time.process_time() - began < SAMPLED_SECONDS:
                sweep()
            recorder.send_signal(signal.SIGINT)
        report = ["perf", "report", "-q", "--stdio", "-n", "--sort", "dso,sym", "-i", samples]
        lines = subprocess.run(report, capture_output=True, text=True, check=True).stdout
    totals = dict.fromkeys(KINDS, 0)
    for line in filter(None, lines.splitlines()):
        kind = next(kind for kind, expression in KINDS.items() if re.search(expression, line))
        totals[kind] += int(line.split()[1])
    return [f"{total / sum(totals.values()):.0%}" for total in totals.values()]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("sweeps", nargs="+", choices=("hs71", "balls", "parking", "qp"))
    options = parser.parse_args()
    if not shutil.which("perf"):
        parser.error("this needs perf, which Debian has in the package linux-perf")
    pin_to_one_core()
    configure_jax()
    print_table(["", *options.sweeps], list(zip(KINDS, *map(split, options.sweeps), strict=True)))


if __name__ == "__main__":
    main()
