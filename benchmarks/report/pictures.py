"""Draw the headline, and the performance profiles of Dolan and Moré."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.harness.results import ROOT
from benchmarks.report.records import OURS, profile, solved
from benchmarks.report.summary import COLLECTIONS, speeds

FIGURES = ROOT / "docs" / "figures"

WIN, LOSS = "#1f6fb2", "#d1662a"
PEER_COLOURS = ("#d1662a", "#3c9a5f", "#8a63b8", "#777777", "#b8a11f", "#c2529b")


def headline(results):
    found = sorted(speeds(results), key=lambda speed: speed.mean)
    figure, axes = plt.subplots(figsize=(8, 1.2 + 0.5 * len(found)), layout="constrained")
    scatter = np.random.default_rng(0)
    for place, speed in enumerate(found):
        colour = WIN if speed.mean >= 1 else LOSS
        heights = place + scatter.uniform(-0.2, 0.2, len(speed.ratios))
        axes.plot(speed.ratios, heights, ".", color=colour, alpha=0.35, markeredgewidth=0)
        axes.plot([speed.mean] * 2, [place - 0.3, place + 0.3], color=colour, linewidth=3)
        beside = axes.get_yaxis_transform()
        axes.text(1.02, place, f"{speed.mean:.2g}x", transform=beside, color=colour, va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(found)), [f"{speed.label}\nbeside {speed.peer}" for speed in found])
    axes.set(
        xscale="log",
        title="Speed on public problems, on one core, after compiling",
        xlabel="The peer's time over ours. Dots are problems, and bars are geometric means.",
    )
    axes.xaxis.set_major_formatter("{x:g}")
    return figure


def performance_profile(costs, title, unit):
    figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    curves, count, colours = profile(costs), len(costs[OURS]), iter(PEER_COLOURS)
    end = 1.5 * max(max(factors, default=1) for factors in curves.values())
    for solver, factors in curves.items():
        shares = 100 * np.arange(len(factors) + 1) / count
        axes.step(
            [1, *factors, end],
            [*shares, shares[-1]],
            where="post",
            color=WIN if solver == OURS else next(colours),
            label=f"{solver}: {solved(costs[solver])} of {count}",
        )
    axes.set(xscale="log", xlim=(1, end), ylim=(0, 101), title=title, ylabel="Problems solved, %")
    axes.set_xlabel(f"Within this factor of the least {unit} of any solver")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.legend(frameon=False, loc="lower right")
    return figure


def draw(results):
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    figures = {"headline": headline(results)}
    for name, collection in COLLECTIONS.items():
        if name in results:
            costs = collection.costs(results[name])
            figures[name] = performance_profile(costs, collection.label, collection.unit)
    FIGURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(FIGURES / f"{name}.png", dpi=110)
