"""Make the tables and pictures of the manual's benchmark pages from benchmarks/results."""

import argparse

from benchmarks.harness.results import load
from benchmarks.report.pages import PAGES, fill
from benchmarks.report.pictures import draw


def main():
    argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__).parse_args()
    results = load()
    for page in PAGES.glob("*.md"):
        page.write_text(fill(page.read_text("utf-8"), results), "utf-8")
    draw(results)


if __name__ == "__main__":
    main()
