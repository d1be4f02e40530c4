"""The statuses and iterations of a sweep, over its parameters."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_degen.plot import canvas
from jaxopt_degen.problems.inputs import with_arrays
from jaxopt_degen.solution import Solution
from jaxopt_degen.status import Status
from jaxopt_degen.trees import PyTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two statuses fill whole regions. They are quiet, so that a single problem shows against them.
_COLOURS = {
    Status.SOLVED: canvas.SKY,
    Status.MAX_ITER: canvas.RED,
    Status.STALLED: canvas.PURPLE,
    Status.INFEASIBLE: canvas.PALE,
    Status.UNBOUNDED: canvas.GREEN,
    Status.NONFINITE: canvas.BLACK,
    Status.INVALID: canvas.YELLOW,
}

# An axis is logarithmic if half of its values are below this share of the largest.
_SKEWED = 0.1

# The area in square points that the markers of one panel share, and the limits for each of them.
_INK, _SMALLEST, _LARGEST = 15_000.0, 1.0, 25.0

# The colours of iterations end at this many times the 95th percentile, lest a few take them all.
_OUTLYING = 2


@dataclasses.dataclass(frozen=True)
class _Parameter:
    name: str
    values: np.ndarray

    @property
    def scale(self) -> str:
        values = np.unique(self.values[np.isfinite(self.values)])
        skewed = values.size and values[0] > 0 and np.median(values) < _SKEWED * values[-1]
        return "log" if skewed else "linear"


def sweep(params: PyTree, solution: Solution, *, axes: Any = None) -> "Figure":
    """Draw the status and the iterations of each problem of a sweep over its parameters.

    Args:
        params: Those of the sweep, or any pytree of arrays with an entry for each problem. At most
            two numbers in it may vary. They are the axes, named by their paths.
        solution: The result of `jd.sweep` or of `vmap`.
        axes: Two matplotlib `Axes`. By default, a new figure.

    Returns:
        The matplotlib `Figure` that holds the axes.

    Raises:
        TypeError: If `solution` is not a `Solution`.
        ValueError: If `solution` is not a batch of at least one problem, `params` does not match
            it, more than two numbers vary, or there are not two `axes`.
        ImportError: If matplotlib is not installed.

    Example:
        >>> def make_problem(p):
        ...     return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)
        >>> params = jnp.array([1.0, 3.0])
        >>> figure = jd.plot.sweep(params, jd.sweep(make_problem, params))
        >>> [panel.get_title() for panel in figure.axes]
        ['status', 'iterations']
    """
    if not isinstance(solution, Solution):
        raise TypeError("Give the parameters and then the Solution: plot.sweep(params, solution).")
    if np.ndim(solution.status) == 0 or np.size(solution.status) == 0:
        raise ValueError("solution must be a batch of at least one problem, as jd.sweep returns.")
    parameters = _varying(params, np.shape(solution.status))
    status, iterations = np.ravel(solution.status), np.ravel(solution.iterations)
    left, right = canvas.panels(axes, 2, 3.8)
    for panel in (left, right):
        for axis, parameter in zip("xy", parameters, strict=False):
            panel.set(**{f"{axis}label": parameter.name, f"{axis}scale": parameter.scale})
    draw = _over_a_line if len(parameters) == 1 else _over_a_plane
    draw(left, right, parameters, status, iterations)
    _legend(left, status)
    hidden = np.sum(~np.isfinite([parameter.values for parameter in parameters]).all(axis=0))
    note = f" ({hidden:,} not drawn: parameters not finite)" if hidden else ""
    left.set_title(f"status{note}", fontsize="medium")
    right.set_title("iterations", fontsize="medium")
    return left.figure


def _varying(params: PyTree, batch: tuple[int, ...]) -> list[_Parameter]:
    """The numbers in `params` that differ between problems, or else the problems' indices."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(with_arrays(params)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = "params" + jax.tree_util.keystr(path)
        if np.shape(leaf)[: len(batch)] != batch:
            raise ValueError(f"{name} has shape {np.shape(leaf)}, but the batch has shape {batch}.")
        table = np.asarray(leaf, float).reshape(np.prod(batch), *np.shape(leaf)[len(batch) :])
        differs = np.fmax.reduce(table) > np.fmin.reduce(table)
        for index in np.argwhere(differs).tolist():
            label = f"{name}{index}" if index else name
            found.append(_Parameter(canvas.literal(label), np.moveaxis(table, 0, -1)[tuple(index)]))
    if len(found) > 2:
        raise ValueError(
            f"{len(found)} numbers vary in params, such as {', '.join(p.name for p in found[:3])}. "
            'Give the one or two to draw, as in {"speed": params[:, 3]}.'
        )
    return found or [_Parameter("problem", np.arange(np.prod(batch), dtype=float))]


def _over_a_line(
    left: Any, right: Any, parameters: list[_Parameter], status: np.ndarray, iterations: np.ndarray
) -> None:
    codes, levels = np.unique(status, return_inverse=True)
    _scatter_by_status(left, parameters[0].values, levels, status)
    _scatter_by_status(right, parameters[0].values, iterations, status)
    left.set_yticks(range(codes.size), [Status(code).name for code in codes])
    left.set_ylim(codes.size - 0.5, -0.5)
    right.set_ylim(bottom=0)
    right.yaxis.get_major_locator().set_params(integer=True)


def _over_a_plane(
    left: Any, right: Any, parameters: list[_Parameter], status: np.ndarray, iterations: np.ndarray
) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    x, y = (parameter.values for parameter in parameters)
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in (x, y))
    most = min(iterations.max(), _OUTLYING * max(np.percentile(iterations, 95), 1))
    place = row * xs.size + column
    if xs.size * ys.size == x.size == np.unique(place).size and np.isfinite(x + y).all():
        order = np.argsort(place).reshape(ys.size, xs.size)
        edges = _edges(xs, parameters[0].scale), _edges(ys, parameters[1].scale)
        palette = ListedColormap([_COLOURS[code] for code in Status])
        limits = {"vmin": -0.5, "vmax": len(Status) - 0.5}
        left.pcolormesh(*edges, status[order], cmap=palette, rasterized=True, **limits)
        drawn = right.pcolormesh(*edges, iterations[order], vmax=most, rasterized=True)
    else:
        _scatter_by_status(left, x, y, status)
        order = np.argsort(iterations)  # The slowest are on top.
        drawn = right.scatter(x[order], y[order], c=iterations[order], vmax=most, **_dots(x.size))
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    extend = "max" if most < iterations.max() else "neither"
    right.figure.colorbar(drawn, ax=right, ticks=ticks, extend=extend)


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """Those of the cells of a grid, halfway between the centres as the axis shows them."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _scatter_by_status(panel: Any, x: np.ndarray, y: np.ndarray, status: np.ndarray) -> None:
    codes, counts = np.unique(status, return_counts=True)
    for code in codes[np.argsort(-counts)]:  # The rarest are on top.
        chosen = status == code
        panel.scatter(x[chosen], y[chosen], color=_COLOURS[Status(code)], **_dots(chosen.sum()))


def _dots(count: int) -> dict[str, Any]:
    return {"s": np.clip(_INK / count, _SMALLEST, _LARGEST), "linewidths": 0, "rasterized": True}


def _legend(panel: Any, status: np.ndarray) -> None:
    from matplotlib.patches import Patch

    patches = [
        Patch(color=_COLOURS[Status(code)], label=f"{Status(code).name} ({count:,})")
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
    ]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18)}
    panel.legend(handles=patches, ncols=2, fontsize="small", frameon=False, **below)
