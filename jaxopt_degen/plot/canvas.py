"""What the pictures share: their panels and their colours."""

from typing import Any

import numpy as np

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, YELLOW = "#0072B2", "#56B4E9", "#009E73", "#F0E442"
ORANGE, RED, PURPLE = "#E69F00", "#D55E00", "#CC79A7"
BLACK, GREY, PALE = "#000000", "#999999", "#CCCCCC"


def panels(axes: Any, count: int, width: float, **shared: Any) -> list[Any]:
    """The user's `axes`, or else a new row of them, each `width` inches wide."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Run `pip install matplotlib`, or install the extra `plot`."
        ) from error
    if axes is None:
        size = 1.2 + count * width, 3.4
        _, axes = pyplot.subplots(1, count, figsize=size, layout="constrained", **shared)
    axes = list(np.ravel(axes))
    if len(axes) != count:
        raise ValueError(f"axes must hold {count} matplotlib Axes, not {len(axes)}.")
    return axes


def literal(name: Any) -> str:
    """A user's name, kept from being read as a formula."""
    return str(name).replace("$", r"\$")
