"""Convergence histories, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_degen.plot import canvas
from jaxopt_degen.solution import Solution, StepKind
from jaxopt_degen.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Steps of the global phase are round, those that converge fast are pointed, and setbacks crossed.
_STYLES = {
    StepKind.NONE: ("o", canvas.GREY),
    StepKind.BARRIER: ("o", canvas.BLUE),
    StepKind.SQP: ("8", canvas.SKY),
    StepKind.SAFE: ("h", canvas.BLUE),
    StepKind.DAMPED: ("s", canvas.SKY),
    StepKind.STABILIZED: ("v", canvas.GREEN),
    StepKind.FAST: ("^", canvas.GREEN),
    StepKind.ACTIVE_SET: ("D", canvas.ORANGE),
    StepKind.RESTORATION: ("P", canvas.PURPLE),
    StepKind.REJECTED: ("X", canvas.RED),
    StepKind.ESCAPE: ("*", canvas.BLACK),
}

# Beyond this many steps, markers of full size would hide one another.
_CROWDED = 50


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution], *, axes: Any = None
) -> "Figure":
    """Draw the residual of each solve against its steps, with a marker for each kind of step.

    A residual of exactly 0 is drawn hollow, below all the others.

    Args:
        solutions: Results of `solve(..., history=True)`. The keys of a dict become the titles.
        axes: One matplotlib `Axes` for each. By default, a new figure with shared scales.

    Returns:
        The matplotlib `Figure` that holds the axes.

    Raises:
        TypeError: If `solutions` holds anything but a `Solution`.
        ValueError: If `solutions` is empty, one of them is a batch or has no history, or the number
            of `axes` is wrong.
        ImportError: If matplotlib is not installed.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> figure = jd.plot.convergence(jd.solve(problem, max_iter=20, history=True))
        >>> figure.axes[0].get_ylabel()
        'residual'
    """
    if isinstance(solutions, Mapping):
        named = [(f"{canvas.literal(name)}\n", one) for name, one in solutions.items()]
    else:
        named = [
            ("", one) for one in (solutions if isinstance(solutions, Sequence) else [solutions])
        ]
    if not named:
        raise ValueError("solutions is empty. Give at least one Solution.")
    histories = [_steps(solution) for _, solution in named]
    every = np.concatenate([residuals for residuals, _ in histories])
    floor = np.min(every[every > 0], initial=np.finfo(every.dtype).eps) / 10
    axes = canvas.panels(axes, len(named), 3.2, sharex=True, sharey=True)
    for panel, (name, solution), (residuals, kinds) in zip(axes, named, histories, strict=True):
        _draw(panel, residuals, kinds, floor)
        count = len(kinds) - 1
        ending = f"{Status(int(solution.status)).name} after {count} step{'s' * (count != 1)}"
        panel.set_title(name + ending, fontsize="medium")
    axes[0].set_ylabel("residual")
    return axes[0].figure


def _steps(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(solution, Solution):
        raise TypeError(f"solutions must hold Solutions, not a {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("A solution has no history. Solve with history=True.")
    if np.ndim(solution.status) > 0:
        raise ValueError(
            "A solution is a batch. Choose one problem with jax.tree.map(lambda a: a[k], batch)."
        )
    end = int(solution.iterations) + 1
    return np.asarray(solution.history.residual)[:end], np.asarray(solution.history.kind)[:end]


def _draw(panel: Any, residuals: np.ndarray, kinds: np.ndarray, floor: float) -> None:
    steps, heights = np.arange(len(kinds)), np.maximum(residuals, floor)
    size = 6 if len(kinds) <= _CROWDED else 3
    panel.plot(steps, heights, color=canvas.GREY, linewidth=1)
    for kind in map(StepKind, dict.fromkeys(kinds.tolist())):
        marker, colour = _STYLES[kind]
        label = "start" if kind == StepKind.NONE else kind.name.lower().replace("_", " ")
        style = {"marker": marker, "color": colour, "markersize": size, "linestyle": "none"}
        chosen = kinds == kind
        panel.plot(steps[chosen], heights[chosen], label=label, **style)
        exact = chosen & (residuals == 0)
        panel.plot(steps[exact], heights[exact], markerfacecolor="white", **style)
    if not np.isfinite(heights).any():
        panel.update_datalim([(0, 1)])  # A logarithmic axis needs some value to start from.
    panel.set(yscale="log", xlabel="step")
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1, nbins=6)
    panel.grid(alpha=0.3)
    panel.legend(fontsize="small")
