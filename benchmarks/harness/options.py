"""The command-line options that the commands share."""

import argparse

from benchmarks.harness.runtime import use_device

# The tolerance of every timed run, ours and the peers'.
TOL = 1e-8

NLP_SOLVERS = {"interior-point": "InteriorPoint", "sqp": "StabilizedSQP"}

DEVICES = ("cpu", "cuda", "rocm", "tpu")


def make_parser(description, solvers=NLP_SOLVERS):
    """A parser with `--device`, and with `--solver` to choose among `solvers` if there are any."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--device", choices=DEVICES, default="cpu", action=_UseDevice, help="where JAX computes"
    )
    if solvers:
        parser.add_argument("--solver", choices=solvers, default=next(iter(solvers)))
    return parser


def add_hessian_option(parser):
    parser.add_argument(
        "--hessian",
        choices=("auto", "approximate"),
        default="auto",
        help="approximate is limited-memory BFGS, for IPOPT too",
    )


def add_sweep_options(parser, count=None, repeats=3, peers=None):
    """`--count` and `--seed`; `--repeats` unless that is None; and `--peers` if there are any."""
    default = "the sweep's own" if count is None else f"{count:,}"
    parser.add_argument(
        "--count", type=positive_int, default=count, help=f"problems; default: {default}"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the problems")
    if repeats is not None:
        parser.add_argument(
            "--repeats", type=positive_int, default=repeats, help="the best time counts"
        )
    if peers:
        parser.add_argument("--peers", nargs="*", choices=peers, default=peers, help="default: all")


def add_collection_options(parser, time_limit):
    """`--only`, `--jobs` and `--time-limit`, for a command that runs named problems apart."""
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these problems")
    parser.add_argument("--jobs", type=positive_int, default=1, help="processes at a time")
    parser.add_argument(
        "--time-limit", type=positive_int, default=time_limit, help="seconds for each"
    )


def select(parser, only, names):
    """Those of `names` that `--only` lists, with spaces or commas; all of them without it."""
    if not only:
        return list(names)
    chosen = {name for word in only for name in word.split(",")}
    if unknown := chosen - set(names):
        parser.error(f"--only: not in this set: {', '.join(sorted(unknown))}")
    return [name for name in names if name in chosen]


class _UseDevice(argparse.Action):
    def __call__(self, parser, namespace, device, option_string=None):
        try:
            use_device(device)
        except RuntimeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        namespace.device = device


def make_solver(name, solvers=NLP_SOLVERS):
    """The solver that `--solver` names, at its default settings."""
    import jaxopt_degen as jd

    return getattr(jd, solvers[name])()


def positive_int(text):
    """An argparse type for counts."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)
