"""The pictures put each step and each problem where it belongs. Nothing is solved here."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxopt_degen as jd
from jaxopt_degen import plot
from tests.support import close, stack

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def render_and_close():
    """Some faults, such as a bad formula or an empty logarithmic axis, show only when drawn."""
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def ended(status, iterations, history=None):
    status = np.asarray(status)
    return jd.Solution(None, None, None, status, status == 0, np.asarray(iterations), None, history)


def solve_with(residuals, kinds, status=jd.Status.SOLVED):
    padded = np.array([*residuals, np.nan, np.nan])
    history = jd.History(padded, padded, padded, np.array([*kinds, 0, 0]))
    return ended(status, len(kinds) - 1, history)


def legend(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


def test_every_kind_of_step_has_its_own_marker_at_its_residual():
    kinds = list(jd.StepKind)
    residuals = 10.0 ** -np.arange(len(kinds))
    short = solve_with([1.0, 0.0], [0, jd.StepKind.FAST], jd.Status.MAX_ITER)
    first, second = plot.convergence({"all": solve_with(residuals, kinds), "$^$": short}).axes
    marked = first.get_legend_handles_labels()[0]
    close([line.get_xydata()[0] for line in marked], list(enumerate(residuals)), 0)
    assert len({(line.get_marker(), line.get_color()) for line in marked}) == len(kinds)
    assert first.get_yscale() == "log" and first.get_ylim() == second.get_ylim()
    assert legend(second) == ["start", "fast"]
    assert second.get_title().endswith("MAX_ITER after 1 step")
    assert 0 < second.lines[0].get_ydata()[1] < residuals.min()


def test_a_solve_that_never_began_can_be_drawn_into_given_axes():
    figure, panel = pyplot.subplots()
    assert plot.convergence(solve_with([np.inf], [0], jd.Status.NONFINITE), axes=panel) is figure
    assert panel.get_title() == "NONFINITE after 0 steps"


def test_a_grid_in_any_order_fills_its_cells():
    a, b = np.meshgrid([0.0, 1.0, 2.0], [1e-4, 1e-2, 1.0])
    status, iterations = np.arange(9).reshape(3, 3) % len(jd.Status), np.arange(9).reshape(3, 3)
    shuffled = np.random.default_rng(0).permutation(9)
    mixed = lambda grid: grid.ravel()[shuffled]  # noqa: E731
    params = {"a": mixed(a), "shared": np.ones((9, 4)), "wall": {"b": np.c_[np.ones(9), mixed(b)]}}
    left, right, _ = plot.sweep(params, ended(mixed(status), mixed(iterations))).axes
    close(left.collections[0].get_array(), status, 0)
    close(right.collections[0].get_array(), iterations, 0)
    assert (left.get_xlabel(), left.get_ylabel()) == ("a", "wall.b[1]")
    assert (left.get_xscale(), left.get_yscale()) == ("linear", "log")
    assert legend(left)[:3] == ["SOLVED (2)", "MAX_ITER (2)", "STALLED (1)"]
    colours = left.collections[0].to_rgba(np.arange(len(jd.Status)))
    close([patch.get_facecolor() for patch in left.get_legend().get_patches()], colours)


def test_scattered_problems_are_dots_with_the_rarest_status_on_top():
    params = np.array([[0.0, 1.0], [2.0, 0.5], [1.0, 3.0], [np.nan, 0.0]])
    left, right, _ = plot.sweep(params, ended([0, 3, 0, 0], [4, 9, 5, 0])).axes
    close(left.collections[-1].get_offsets(), [[2.0, 0.5]], 0)
    close(right.collections[0].get_offsets()[-1], [2.0, 0.5], 0)
    assert "1 not drawn" in left.get_title() and left.get_ylabel() == "params[1]"


def test_one_slow_problem_leaves_the_colours_to_the_rest():
    params, iterations = np.random.default_rng(0).normal(size=(500, 2)), np.arange(500) % 10
    iterations[0] = 1000
    dots = plot.sweep(params, ended(0 * iterations, iterations)).axes[1].collections[0]
    assert 9 <= dots.get_clim()[1] <= 20 and dots.colorbar.extend == "max"


@pytest.mark.parametrize(
    ("params", "label", "places"), [([[5, 6, 7]], "params", [5, 7]), ((), "problem", [0, 2])]
)
def test_one_parameter_or_none_has_the_iterations_above_it(params, label, places):
    left, right = plot.sweep(params, ended([[0, 3, 0]], [[4, 9, 5]])).axes
    assert [tick.get_text() for tick in left.get_yticklabels()] == ["SOLVED", "INFEASIBLE"]
    close(right.collections[0].get_offsets(), np.c_[places, [4, 5]], 0)
    assert right.get_xlabel() == label


ONE, TWO = solve_with([1.0], [0]), ended([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.convergence(ended(0, 1)), "history=True"),
        (lambda: plot.convergence(stack([ONE, ONE])), "is a batch"),
        (lambda: plot.convergence([]), "empty"),
        (lambda: plot.convergence(ONE.history), "not a History"),
        (lambda: plot.convergence(ONE, axes=[None, None]), "must hold 1"),
        (lambda: plot.sweep(TWO, np.ones(2)), "parameters and then"),
        (lambda: plot.sweep(np.ones(2), ONE), "must be a batch"),
        (lambda: plot.sweep({"a": np.ones(3)}, TWO), r"a has shape \(3,\)"),
        (lambda: plot.sweep(np.arange(6).reshape(2, 3), TWO), "3 numbers vary"),
    ],
)
def test_bad_input_is_an_error_that_names_it(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()


def test_without_matplotlib_the_module_imports_and_a_plot_says_what_to_install(monkeypatch):
    code = "import sys, jaxopt_degen.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install matplotlib"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.convergence(ONE)
