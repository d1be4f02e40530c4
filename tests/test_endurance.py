"""Small runs of what `benchmarks/robustness.py` and `benchmarks/endurance.py` do at length."""

import gc
import threading
import weakref

import jax
import numpy as np

import jaxopt_degen as jd
from benchmarks import robustness
from benchmarks.problems.hostile import FAULTS, Form, planted
from jaxopt_degen.tracing import program
from jaxopt_degen.tracing.snapshot import snapshot


def test_hostile_problems_get_no_wrong_answer():
    tally, wrong = robustness.run((Form("LCP"), "LCPPathFollowing"), 5 * len(FAULTS), seed=1)
    assert not wrong
    assert all(tally[fault, "SOLVED"] == 5 for fault in robustness.SOLVABLE)
    assert tally["infeasible", "INFEASIBLE"] == 5


def test_the_judge_accepts_a_planted_solution_and_nothing_near_it():
    form = Form("LCP")
    data, x = planted(form, np.random.default_rng(0))
    push, none = data["M"] @ x + data["q"], np.zeros(0)
    multipliers = jd.Multipliers(none, none, np.maximum(push, 0), np.maximum(-push, 0))
    error = jax.jit(lambda x: robustness.error(form, data, x, multipliers))
    assert error(x) == 0
    assert error(x + 1e-4) > robustness.PROMISE["float64"]


def test_cached_traces_let_go_of_large_arrays(monkeypatch):
    monkeypatch.setattr(program, "_CACHE_BYTES", 10**5)

    def traced():
        table = np.ones(10**5)
        program.trace(lambda f, x: f(x), (lambda x: x * table[0],), 1.0)
        return weakref.ref(table)

    tables = [traced() for _ in range(20)]
    gc.collect()
    assert sum(table() is not None for table in tables) <= program._ALWAYS_KEPT


def test_a_snapshot_survives_a_thread_that_changes_what_it_reads():
    seen, stop = set(range(1500)), threading.Event()

    def churn():
        while not stop.is_set():
            seen.symmetric_difference_update({-1})

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        sizes = {len(snapshot(lambda: seen)) for _ in range(100)}
    finally:
        stop.set()
        thread.join()
    assert 1500 < min(sizes) <= max(sizes) <= min(sizes) + 1
