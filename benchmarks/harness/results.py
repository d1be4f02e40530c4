"""Run a command, and save what it reports together with what it ran on."""

import datetime
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import journal

ROOT = Path(__file__).resolve().parents[2]

# The results that the manual is made from.
PUBLISHED = ROOT / "benchmarks" / "results"

# Stands for the data folder in a command, so that no path is saved.
FOLDER = "FOLDER"


def run(command, data=None, packages=()) -> dict | None:
    """The result of `python -m COMMAND`, or None if it fails. Its output is shown as it comes.

    The lines that start with a dash are kept as notes on the table before them.
    """
    words = [str(data) if word == FOLDER else word for word in command.split()]
    setting, began, notes = _setting(packages), time.monotonic(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "journal"
        path.touch()
        with subprocess.Popen(
            [sys.executable, "-u", "-m", *words],
            cwd=ROOT,
            env=os.environ | {journal.JOURNAL: str(path)},
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            for line in process.stdout:
                print(line, end="", flush=True)
                if line.startswith("|---"):
                    notes.append([])
                elif line.startswith("- ") and notes:
                    notes[-1].append(line[2:].strip())
        if process.returncode not in (0, journal.FOUND_FAULTS):
            return None
        tables, records = journal.read(path, "table"), journal.read(path, "record")
    return {
        "command": f"python -m {command}",
        **setting,
        "seconds": round(time.monotonic() - began),
        "tables": [table | {"notes": lines} for table, lines in zip(tables, notes, strict=True)],
        "records": records,
    }


def save(result, path):
    """Write JSON with a line for each table and each record."""

    def entry(key, value):
        if isinstance(value, list) and value:
            lines = (json.dumps(item, separators=(",", ":"), ensure_ascii=False) for item in value)
            return f'"{key}": [\n' + ",\n".join(lines) + "\n]"
        return f'"{key}": {json.dumps(value)}'

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(entry(*item) for item in result.items()) + "\n}\n", "utf-8")


def load(folder=PUBLISHED) -> dict[str, dict]:
    """The results in a folder, by the benchmark's name."""
    paths = sorted(folder.glob("*.json"))
    return {path.stem: json.loads(path.read_text("utf-8")) for path in paths}


def _setting(packages):
    versions = {name: importlib.metadata.version(name) for name in ("jax", *packages)}
    return {
        "commit": _commit(),
        "date": datetime.datetime.now(datetime.UTC).date().isoformat(),
        "processor": _processor(),
        "versions": {"python": platform.python_version()} | versions,
    }


def _commit():
    describe = ["git", "describe", "--always", "--exclude=*"]
    try:
        return subprocess.check_output(describe, cwd=ROOT, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor():
    path = Path("/proc/cpuinfo")
    found = path.exists() and re.search(r"model name\s*: (.*)", path.read_text())
    return found[1] if found else platform.processor() or platform.machine()
