"""Draw the pictures of the benchmark pages from their tables, so that the two cannot disagree."""

import argparse
import math
import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent.parent / "docs"

OURS, PEER = "#1f6fb2", "#b0b0b0"

# The title of each panel, and the page, heading and column that hold its times.
SWEEPS = {
    "hs71": ("benchmarks.md", "Sweeps", 1),
    "balls": ("benchmarks.md", "Sweeps", 2),
    "parking": ("benchmarks-sparse.md", "Parking sweep", 1),
    "dense QP, n = 32": ("benchmarks-convex.md", "Dense QP sweep", 2),
}


def column(page, heading, index):
    """The numbers in one column of the first table under a heading, by the first cell of a row."""
    section = (DOCS / page).read_text().split(f"## {heading}\n")[1]
    lines = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].replace("`", "").splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]
    numbers = {row[0]: row[index].replace(",", "") for row in rows}
    return {name: float(text) if text[:1].isdigit() else math.nan for name, text in numbers.items()}


def throughput():
    figure, panels = plt.subplots(2, 2, figsize=(10, 4.6), layout="constrained")
    for axes, (title, place) in zip(panels.flat, SWEEPS.items(), strict=True):
        times = dict(sorted(column(*place).items(), key=lambda pair: -pair[1]))
        colours = [OURS if name.startswith(("jd.", "jit")) else PEER for name in times]
        bars = axes.barh(list(times), list(times.values()), color=colours, log=True)
        axes.bar_label(bars, [f"{time:,g}" for time in times.values()], padding=3)
        axes.set(title=title, xlim=(1, 1e5))
    figure.supxlabel("Microseconds per solve on one core", fontsize="medium")
    return figure


def iterations():
    figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
    solvers = {"InteriorPoint": OURS, "StabilizedSQP": "#7db6e0", "IPOPT": PEER}
    for k, (solver, colour) in enumerate(solvers.items()):
        medians = column("benchmarks.md", "Planted degenerate problems", 2 + k)
        places = [family + (k - 1) / 4 for family in range(len(medians))]
        heights = [0 if math.isnan(median) else median for median in medians.values()]
        bars = axes.bar(places, heights, 1 / 4, color=colour, label=solver)
        axes.bar_label(bars, [f"{height:g}" if height else "      refuses" for height in heights])
    axes.set_xticks(range(len(medians)), medians)
    axes.set(ylabel="Median iterations", ymargin=0.12)
    axes.legend(frameon=False)
    return figure


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    (DOCS / "figures").mkdir(exist_ok=True)
    for draw in throughput, iterations:
        draw().savefig(DOCS / "figures" / f"{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
