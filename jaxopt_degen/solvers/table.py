"""The iteration table that `verbose=True` prints."""

import jax
import numpy as np
from jax import Array

from jaxopt_degen.solution import StepKind, describe
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.status import RUNNING

_HEADER = f"{'iter':>4}  {'objective':>15}  {'residual':>8}  {'length':>8}  step"


def print_row(live: Array, iteration: Array, now: Progress, error: Array, status: Array) -> None:
    """Print one iteration from compiled code, unless its lane of a batch is no longer `live`."""
    jax.debug.callback(_print, live, iteration, now.value, error, now.step_length, now.kind, status)


def _print(*numbers: Array) -> None:
    live, iteration, value, error, length, kind, status = (np.asarray(n).item() for n in numbers)
    if not live:
        return
    row = f"{iteration:4d}  {value:15.8e}  {error:8.2e}"
    if iteration == 0:
        lines = [_HEADER, row]
    elif kind == StepKind.NONE:
        lines = [row]
    else:
        lines = [f"{row}  {length:8.2e}  {StepKind(kind).name.lower()}"]
    if status != RUNNING:
        lines.append(describe(np.asarray(status)))
    print("\n".join(lines), flush=True)


def print_stage(live: Array, names: tuple[str, ...], stage: Array, status: Array) -> None:
    """Print the name of the stage that follows, or the status if none does."""

    def show(live: Array, stage: Array, status: Array) -> None:
        if live:
            text = f"Stage: {names[stage]}" if status == RUNNING else describe(np.asarray(status))
            print(text, flush=True)

    jax.debug.callback(show, live, stage, status)
