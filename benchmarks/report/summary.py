"""The figures that stand for whole benchmarks: speeds beside a peer, and counts solved."""

import statistics
from typing import NamedTuple

from benchmarks.harness.table import markdown
from benchmarks.judge import SOLVED_ERROR


class Speed(NamedTuple):
    """For each problem that both solve, the peer's time over ours."""

    label: str
    peer: str
    ratios: list[float]

    @property
    def mean(self):
        return statistics.geometric_mean(self.ratios)


def column(table, head):
    return [row[table["header"].index(head)] for row in table["rows"]]


def beside_piqp(result, timed_run):
    """Each solver's seconds by problem, or None where it has no accurate answer."""
    costs = {"jaxopt_degen": {}, "PIQP": {}}
    for record in result["records"]:
        (name, side), runs = record["task"], record["result"]
        run = runs[timed_run] if isinstance(runs, list) else {"error": None}
        solved = run["error"] is not None and run["error"] <= SOLVED_ERROR
        costs["PIQP" if side == "piqp" else "jaxopt_degen"][name] = (
            run["seconds"] if solved else None
        )
    # PIQP is not given the infeasible problems.
    return {solver: {name: own[name] for name in costs["PIQP"]} for solver, own in costs.items()}


def summary(results):
    return markdown(["Problems"], [])
