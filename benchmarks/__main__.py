"""Run the benchmarks, and save each one's results as JSON.

By default each runs in a quick form, on a few of its problems. With --full it runs as it did for
the manual, and replaces the results from which `python -m benchmarks.report` makes the pages.
One that lacks its data or a peer is skipped.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.catalogue import BENCHMARKS
from benchmarks.harness import results

QUICK = results.ROOT / "build" / "benchmarks"


def main(arguments=None):
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, metavar=results.FOLDER, help="holds the public sets")
    parser.add_argument("--full", action="store_true", help="takes hours for all")
    parser.add_argument(
        "--output", type=Path, help="default: build/benchmarks, or benchmarks/results with --full"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"no such benchmark: {', '.join(unknown)}. See --help for the names.")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    data = options.data and options.data.resolve()
    output = options.output or (results.PUBLISHED if options.full else QUICK)

    saved, failed, skipped = [], [], {}
    for name in options.names or BENCHMARKS:
        benchmark = BENCHMARKS[name]
        if lacking := benchmark.lacks(data):
            for advice in lacking:
                skipped.setdefault(advice, []).append(name)
            continue
        command = benchmark.command(options.full)
        print(f"## {name}: python -m {command}\n", flush=True)
        if result := results.run(command, data, benchmark.packages):
            results.save(result, output / f"{name}.json")
        (saved if result else failed).append(name)
        print()

    for advice, names in skipped.items():
        print(f"Skipped {', '.join(names)}. {advice}")
    if saved:
        print(f"Saved in {output}: {', '.join(saved)}.")
    if failed:
        print(f"Failed: {', '.join(failed)}.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
