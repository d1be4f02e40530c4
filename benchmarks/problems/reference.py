"""The index that comes with each public collection."""

import csv
from pathlib import Path


def read_reference(data, collection) -> dict[str, dict[str, str]]:
    """The rows of `data/collection/reference.csv`, by the problem's name."""
    with (Path(data) / collection / "reference.csv").open(newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}
