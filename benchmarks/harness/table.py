"""Print results as Markdown."""

import math
import statistics

from benchmarks.harness import journal


def print_table(header, rows):
    """Print a table and a blank line. If `rows` is lazy, each appears as it comes."""
    print(markdown(header, []))
    kept = []
    for row in rows:
        kept.append(list(row))
        print(_line(kept[-1]), flush=True)
    print(flush=True)
    journal.keep("table", header=list(header), rows=kept)


def markdown(header, rows):
    return "\n".join([_line(header), "|" + "---|" * len(header), *map(_line, rows)])


def _line(cells):
    return "| " + " | ".join(map(show, cells)) + " |"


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
