"""The command-line options that the commands share."""

import argparse

# The tolerance of every timed run, ours and the peers'.
TOL = 1e-8

NLP_SOLVERS = {"interior-point": "InteriorPoint", "sqp": "StabilizedSQP"}


def make_parser(description, solvers=NLP_SOLVERS):
    """A parser with `--solver`, which defaults to the first of `solvers`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--solver", choices=solvers, default=next(iter(solvers)))
    return parser


def make_solver(name, solvers=NLP_SOLVERS):
    """The solver that `--solver` names, at its default settings."""
    import jaxopt_degen as jd

    return getattr(jd, solvers[name])()


def positive_int(text):
    """An argparse type for counts."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)
