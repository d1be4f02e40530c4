"""Read what the summary and the pictures need out of a saved result."""

from collections import defaultdict

from benchmarks.judge import SOLVED_ERROR

OURS = "jaxopt_degen"

# For each solver and problem, the cost of a solve, or None if the problem is not solved.
Costs = dict[str, dict[str, float | None]]


def column(table, head) -> dict:
    """A column of a table, by the first cell of each row."""
    place = table["header"].index(head)
    return {row[0]: row[place] for row in table["rows"]}


def beside_piqp(result) -> Costs:
    """The seconds of the timed runs on the problems that PIQP is given."""
    costs = defaultdict(dict)
    for record in result["records"]:
        (name, side), runs = record["task"], record["result"]
        timed = (run for run in runs if isinstance(run, dict) and "seconds" in run)
        run = next(timed, {"error": None})
        solved = run["error"] is not None and run["error"] <= SOLVED_ERROR
        costs[side][name] = run["seconds"] if solved else None
    return {OURS: {name: costs["ours"][name] for name in costs["piqp"]}, "PIQP": costs["piqp"]}


def grids(result) -> Costs:
    (table,) = result["tables"]

    def seconds(prefix):
        solved, times = (column(table, prefix + head) for head in ("Solved", "Seconds"))
        return {name: times[name] if solved[name] == "True" else None for name in times}

    return {OURS: seconds(""), "IPOPT": seconds("IPOPT: ")}


def iterations(result, is_solved) -> Costs:
    """The iterations of each solver, and at least one, where `is_solved(run)`."""
    costs = defaultdict(dict)
    for record in result["records"]:
        (name, solver), run = record["task"], record["result"]
        cost = max(run["iterations"], 1) if is_solved(run) else None
        costs[OURS if solver.startswith("jd") else solver][name] = cost
    return dict(costs)


def cutest(result) -> Costs:
    return iterations(result, lambda run: run.get("solved"))


def at_best_known(result) -> Costs:
    return iterations(result, lambda run: run.get("best"))


def solved(own) -> int:
    return sum(cost is not None for cost in own.values())


def ratios(costs, peer) -> list[float]:
    """The peer's cost over ours, on each problem that both solve."""
    pairs = ((costs[peer][name], ours) for name, ours in costs[OURS].items())
    return [theirs / ours for theirs, ours in pairs if theirs and ours]


def profile(costs) -> dict[str, list[float]]:
    """For each solver, its sorted costs over the least of any solver, on the problems it solves."""
    least = {
        name: min(filter(None, (own[name] for own in costs.values())), default=None)
        for name in costs[OURS]
    }
    return {
        solver: sorted(cost / least[name] for name, cost in own.items() if cost)
        for solver, own in costs.items()
    }
