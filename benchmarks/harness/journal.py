"""Keep what a command reports as data, when `python -m benchmarks` runs it.

`print_table` and `run_isolated` add to the journal, so a command need not know of it.
"""

import dataclasses
import json
import math
import os
from pathlib import Path

# The environment variable that names the journal's file.
JOURNAL = "BENCHMARK_JOURNAL"

# The exit status of a command that ran to its end and found faults. Its results are kept.
FOUND_FAULTS = 3

# More digits of a time or an error would be noise.
DIGITS = 6


def keep(kind, **content):
    """Add an entry to the journal, if there is one."""
    if path := os.environ.get(JOURNAL):
        with open(path, "a") as file:
            print(json.dumps([kind, plain(content)]), file=file)


def read(path, kind) -> list[dict]:
    """The entries of one kind, in order."""
    entries = map(json.loads, Path(path).read_text().splitlines())
    return [content for found, content in entries if found == kind]


def plain(value):
    """`value` in JSON's types, with None for a number that is not finite.

    Nothing of the machine is kept: a path loses its folder, and a result its `detail`, which may
    quote an exception.
    """
    if dataclasses.is_dataclass(value):
        derived = (name for name, kind in vars(type(value)).items() if isinstance(kind, property))
        names = *(field.name for field in dataclasses.fields(value)), *derived
        return plain({name: getattr(value, name) for name in names if name != "detail"})
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    match value:
        case dict():
            return {str(key): plain(entry) for key, entry in value.items()}
        case list() | tuple():
            return [plain(entry) for entry in value]
        case Path():
            return value.stem
        case float():
            return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
        case None | int() | str():
            return value
    return type(value).__name__


def names(task) -> list:
    """The parts of a task, such as a problem and a solver, each by its name if it has one."""
    parts = task if type(task) is tuple else [task]
    return [part if isinstance(part, Path) else getattr(part, "name", part) for part in parts]
