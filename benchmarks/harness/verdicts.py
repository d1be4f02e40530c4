"""Run a collection whose answers are known, and count the right, false and failed ones."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.table import print_table

VERDICTS = ("right", "false", "failed")


@dataclass(frozen=True)
class Result:
    """How one solve ended. `verdict` is one of `VERDICTS`, or a word of the command's own."""

    name: str
    verdict: str
    status: str
    iterations: int | None = None
    error: float = math.nan
    detail: str = ""

    def __str__(self):
        line = f"{self.name}: {self.verdict}, {self.status}"
        if self.iterations is not None:
            line += f", {self.iterations} iterations"
        if not math.isnan(self.error):
            line += f", error {self.error:.1e}"
        return f"{line}; {self.detail}" if self.detail else line


def judge_solvable(name, solution, error, allowed) -> Result:
    """The result for a problem that has a solution, from which the answer is `error` away."""
    import jaxopt_degen as jd

    status = jd.Status(int(solution.status)).name
    if solution.success:
        verdict = "right" if error <= allowed else "false"
    else:
        verdict = "false" if status in ("INFEASIBLE", "UNBOUNDED") else "failed"
    return Result(name, verdict, status, int(solution.iterations), float(error))


def run_and_count(function, tasks, options, describe, verdicts=VERDICTS):
    """Print each result that is not right as it comes, and then the counts.

    `function(task)` returns a `Result` or a list of them. `describe(task)` returns the task's row
    in the table and the names of its problems, which all fail if the task gives no result.
    """
    counts = defaultdict(Counter, {describe(task)[0]: Counter() for task in tasks})

    def record(task, results):
        row, names = describe(task)
        if isinstance(results, Failure):
            results = [Result(n, "failed", results.kind, detail=results.detail) for n in names]
        for result in [results] if isinstance(results, Result) else results:
            counts[row][result.verdict] += 1
            if result.verdict != "right":
                print(result, flush=True)

    run_isolated(function, tasks, record, time_limit=options.time_limit, jobs=options.jobs)
    print()
    print_table(
        ["Set", "Problems", *map(str.capitalize, verdicts)],
        [[row, tally.total(), *(tally[v] for v in verdicts)] for row, tally in counts.items()],
    )
