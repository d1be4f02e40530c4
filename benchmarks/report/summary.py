"""The figures that stand for whole collections: speeds beside a peer, and problems solved."""

import statistics
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.harness.table import markdown
from benchmarks.report import records
from benchmarks.report.records import OURS


class Collection(NamedTuple):
    label: str
    costs: Callable[[dict], records.Costs]
    unit: str = "time"


COLLECTIONS = {
    "cutest": Collection("Small CUTEst problems", records.cutest, "iterations"),
    "macmpec": Collection("MacMPEC, to the best known value", records.at_best_known, "iterations"),
    "netlib": Collection("Netlib's feasible LPs", records.beside_piqp),
    "maros-meszaros": Collection("Maros-Meszaros QPs", records.beside_piqp),
    "pglib": Collection("PGLib's power grids", records.grids),
}


class Speed(NamedTuple):
    """A peer's time over ours on each problem that both solve, and how many each solves."""

    label: str
    peer: str
    ratios: list[float]
    problems: int
    ours: int
    theirs: int

    @property
    def mean(self):
        return statistics.geometric_mean(self.ratios)


def speeds(results):
    """Each timed collection beside its fastest peer."""
    for name, collection in COLLECTIONS.items():
        if name in results and collection.unit == "time":
            costs = collection.costs(results[name])
            beside = (_speed(collection.label, costs, peer) for peer in costs if peer != OURS)
            yield min(beside, key=lambda speed: speed.mean)
    if "robots" in results:
        (table,) = results["robots"]["tables"]
        ratios, right = (records.column(table, head).values() for head in ("Throughput", "Right"))
        count, ours = len(ratios), sum(share.endswith("(100%)") for share in right)
        yield Speed("Batches of QPs from robots", "DAQP", list(ratios), count, ours, count)


def _speed(label, costs, peer):
    counts = len(costs[OURS]), records.solved(costs[OURS]), records.solved(costs[peer])
    return Speed(label, peer, records.ratios(costs, peer), *counts)


def summary(results):
    rows = [
        [s.label, s.problems, s.ours, s.peer, s.theirs, s.mean, sum(r < 1 for r in s.ratios)]
        for s in speeds(results)
    ]
    heads = ["We solve", "Fastest peer", "It solves", "Our speed over its", "Where we are slower"]
    return markdown(["Collection", "Problems", *heads], rows)
