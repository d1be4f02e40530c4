"""Fill the marked blocks of the pages. The text around them is written by hand."""

import re

from benchmarks.harness.results import ROOT
from benchmarks.harness.table import markdown
from benchmarks.report.summary import summary

PAGES = ROOT / "docs" / "benchmarks"

BLOCK = re.compile(r"<!-- results: (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def fill(text, results):
    """`text` with each block made anew from the results that it names."""

    def block(match):
        name = match[1]
        content = ACROSS[name](results) if name in ACROSS else tables(name, results)
        return f"<!-- results: {name} -->\n\n{content}\n\n<!-- end -->"

    return BLOCK.sub(block, text)


def tables(name, results):
    """A benchmark's command, and its tables with their notes."""
    if name not in results:
        return f"No result is saved. `python -m benchmarks --full {name}` measures it."
    parts = [f"```sh\n{results[name]['command']}\n```"]
    for table in results[name]["tables"]:
        parts.append(markdown(table["header"], table["rows"]))
        parts.append("\n".join(f"- {note}" for note in table["notes"]))
    return "\n\n".join(filter(None, parts))


def setting(results):
    """Every processor, date, commit and version that a result names."""

    def distinct(values):
        return ", ".join(sorted(set(values)))

    runs = results.values()
    versions = (f"{name} {version}" for run in runs for name, version in run["versions"].items())
    rows = [
        [key.capitalize(), distinct(str(run[key]) for run in runs)]
        for key in ("processor", "date", "commit")
    ]
    return markdown(["Setting", "In the saved results"], [*rows, ["Versions", distinct(versions)]])


# The blocks that draw on all of the results.
ACROSS = {"summary": summary, "setting": setting}
