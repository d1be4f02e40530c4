"""The benchmarks save what they report, and the manual's tables are those of the saved results."""

import importlib.util
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.catalogue import BENCHMARKS, Benchmark
from benchmarks.harness import journal, results
from benchmarks.harness.isolation import Failure
from benchmarks.report import pages, records

PAGES = sorted(pages.PAGES.glob("*.md"))

COMMAND = """
import sys
from pathlib import Path
from benchmarks.harness.table import print_table

print_table(["Problem", "Seconds"], iter([["a", 1.5], ["b", float("nan")]]))
print("- One of two is solved.")
sys.exit(not Path(sys.argv[1]).is_dir())
"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_agrees_with_the_saved_results(page):
    text = page.read_text("utf-8")
    assert pages.fill(text, results.load()) == text, "Run python -m benchmarks.report."


def test_each_benchmark_stands_once_in_the_manual():
    shown = [name for page in PAGES for name in pages.BLOCK.findall(page.read_text("utf-8"))]
    assert sorted(shown) == sorted([*BENCHMARKS, *pages.ACROSS])


def test_each_saved_result_is_that_of_the_full_form_and_names_no_path():
    for name, result in results.load().items():
        assert result["command"] == f"python -m {BENCHMARKS[name].command(full=True)}"
        assert not re.search(r"""["' ]/\w""", json.dumps(result))


def test_each_benchmark_names_a_module():
    for benchmark in BENCHMARKS.values():
        assert importlib.util.find_spec(benchmark.command(full=False).split()[0])


def test_a_run_keeps_its_tables_and_notes_but_not_its_folder(tmp_path, monkeypatch):
    (tmp_path / "command.py").write_text(COMMAND)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    results.save(results.run("command FOLDER", tmp_path), tmp_path / "trial.json")
    assert pages.tables("trial", results.load(tmp_path)).splitlines() == [
        *("```sh", "python -m command FOLDER", "```", ""),
        *("| Problem | Seconds |", "|---|---|", "| a | 1.5 |", "| b | - |", ""),
        "- One of two is solved.",
    ]
    assert results.run("command FOLDER", tmp_path / "missing") is None


def test_a_record_is_plain_and_tells_nothing_of_the_machine():
    task = Path("/data/HS21.mat"), "piqp"
    assert journal.plain(journal.names(task)) == ["HS21", "piqp"]
    assert journal.plain(Failure("ERROR", "cannot read /data")) == {"kind": "ERROR"}
    assert journal.plain((np.True_, np.float32(0.5), math.inf)) == [True, 0.5, None]


def test_a_benchmark_without_its_data_is_skipped_with_the_source(tmp_path, capsys):
    assert not main(["siconos", "--data", str(tmp_path), "--output", str(tmp_path)])
    assert "github.com/siconos/siconos" in capsys.readouterr().out
    assert not results.load(tmp_path)


def test_a_missing_peer_is_named():
    (advice,) = Benchmark("sweeps", packages=("no-such-peer",)).lacks(None)
    assert "no-such-peer" in advice


def test_a_profile_counts_a_failure_against_its_solver_alone():
    costs = {
        records.OURS: {"a": 1.0, "b": 6.0, "c": None, "d": None},
        "peer": {"a": 4.0, "b": 2.0, "c": 5.0, "d": None},
    }
    assert records.profile(costs) == {records.OURS: [1, 3], "peer": [1, 1, 4]}
    assert records.ratios(costs, "peer") == [4, 1 / 3]
