"""Print results as Markdown."""

import math
import statistics


def print_table(header, rows):
    """Print a table and a blank line."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(show, row)) + " |", flush=True)
    print(flush=True)


def show(value):
    """A float to three digits or to the unit, and a dash for a figure that does not exist."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def share(flags):
    """How many of `flags` are true. The percentage is rounded down, so 100% means all."""
    count, total = sum(map(bool, flags)), len(flags)
    return f"{count:,} of {total:,} ({1000 * count // total / 10:g}%)" if total else "-"


def median(values):
    """The median as a float, or NaN if there are no values."""
    values = [float(value) for value in values]
    return statistics.median(values) if values else math.nan


def ratio(numerator, denominator):
    """The quotient, or NaN if the denominator is zero."""
    return numerator / denominator if denominator else math.nan
