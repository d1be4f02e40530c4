"""`sweep` outside any transformation: chunks, threads, paths, progress and Ctrl-C."""

import _thread
import io
import signal
import sys
import threading
import tracemalloc
import types
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks.harness.timing import compilations
from jaxopt_degen.runtime.batching import chunks, devices, progress
from jaxopt_degen.runtime.tracing import threads
from jaxopt_degen.runtime.tracing.shared import SharedProgram
from tests.support import close

# The textbook method compiles in a fraction of the time, and these tests are not about solvers.
NEWTON = jd.StabilizedSQP(globalize=False)


def _scaled(p):
    """The solution is `p`."""
    return jd.NLP(lambda x: (x - p) ** 2, jnp.zeros_like(p))


def _sweep(params, **options):
    return jd.sweep(_scaled, params, NEWTON, **options)


@pytest.mark.parametrize("cores", [1, 3, 64])
def test_every_count_is_covered_by_the_same_compiled_code(cores, monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: cores)
    _sweep(np.ones(2))
    with compilations() as compiled:
        for count in (1, 7, 257, 8192, 8193, 30_011):
            params = np.random.default_rng(count).normal(size=count)
            batch = _sweep(params)
            assert isinstance(batch.x, jax.Array)
            assert np.asarray(batch.success).all()
            close(batch.x, params)
    assert not compiled


def test_chunks_are_solved_side_by_side(monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: 3)
    meeting, call = threading.Barrier(3, timeout=60), SharedProgram.__call__
    monkeypatch.setattr(SharedProgram, "__call__", lambda *args: (meeting.wait(), call(*args))[1])
    close(_sweep(np.arange(3000.0)).x, np.arange(3000))


def test_a_memory_map_is_never_copied_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: 2)
    params = np.lib.format.open_memmap(tmp_path / "params.npy", "w+", np.float64, (2001, 8000))
    params[:, -1] = np.arange(2001)
    moved, call = [], SharedProgram.__call__

    def spy(*args):
        moved.extend(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(args))
        return call(*args)

    def last(rows):
        return jd.sweep(lambda row: _scaled(row[-1]), rows, NEWTON)

    last(params[:1])
    monkeypatch.setattr(SharedProgram, "__call__", spy)
    tracemalloc.start()
    batch = last(params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(batch.x, np.arange(2001))
    assert max(moved) < params.nbytes / 4
    assert peak < params.nbytes / 2


def test_results_too_large_for_the_device_stay_on_the_host(monkeypatch):
    monkeypatch.setattr(devices, "_free", lambda device: 100)
    batch = _sweep(np.arange(50.0))
    assert isinstance(batch.x, np.ndarray)
    close(batch.x, np.arange(50))


def test_random_keys_are_parameters_too():
    keys = jax.random.split(jax.random.key(0), 5)
    batch = jd.sweep(lambda key: _scaled(jax.random.normal(key)), keys, NEWTON)
    close(batch.x, jax.vmap(jax.random.normal)(keys))


def test_each_thread_sweeps_in_its_own_precision():
    def run(seed):
        params = np.random.default_rng(seed).normal(size=600)
        with jax.enable_x64(bool(seed % 2)):
            return params, _sweep(params), jd.solve(_scaled(params[0]), NEWTON)

    with ThreadPoolExecutor(4) as pool:
        for seed, (params, batch, alone) in enumerate(pool.map(run, range(16))):
            chex.assert_type([batch.x, alone.x], np.float64 if seed % 2 else np.float32)
            close(batch.x, params, 1e-12 if seed % 2 else 1e-5)
            close(alone.x, params[0], 1e-5)


def test_threads_do_not_hang_in_batches_of_lapack_calls():
    def make_problem(scale):
        return _scaled(jnp.linalg.cholesky(scale * (np.eye(60) + 1))[0, 0])

    scales = np.linspace(1, 2, 600)
    with ThreadPoolExecutor(3) as pool:
        for batch in pool.map(lambda _: jd.sweep(make_problem, scales, NEWTON), range(6)):
            close(batch.x, np.sqrt(2 * scales))


def test_ctrl_c_leaves_the_other_chunks_undone_and_the_next_sweep_unharmed(monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: 1)
    calls, released, call = [], threading.Event(), SharedProgram.__call__

    def interrupt(*args):
        calls.append("waits")
        _thread.interrupt_main()
        released.wait(60)
        calls.append("goes on")
        return call(*args)

    with monkeypatch.context() as patch:
        patch.setattr(SharedProgram, "__call__", interrupt)
        # A process that a shell starts in the background ignores the signal.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            _sweep(np.ones(100_000))
        assert calls == ["waits"], "the sweep waited for its chunk"
        released.set()
        with threads.workers(1, lasting=True) as submit:  # The sweep's thread has now done all.
            submit(lambda: None).result()
        assert calls == ["waits", "goes on"]
    close(_sweep(np.arange(5.0)).x, np.arange(5))


class _Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "notebook", "delay", "wanted", "shown"),
    [
        (_Terminal, False, 0, None, True),
        (io.StringIO, True, 0, None, True),
        (io.StringIO, False, np.inf, True, True),
        (_Terminal, False, np.inf, None, False),
        (io.StringIO, False, 0, None, False),
        (_Terminal, False, 0, False, False),
    ],
    ids=["terminal", "notebook", "asked", "short", "log", "refused"],
)
def test_the_bar_counts_failures_where_someone_watches(
    stream, notebook, delay, wanted, shown, monkeypatch
):
    params = np.ones(20_000)
    params[::5000] = np.nan
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    if notebook:
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
        monkeypatch.setitem(sys.modules, "ipywidgets", None)
    _sweep(params, progress=wanted)
    last = sys.stderr.getvalue().split("\r")[-1]
    assert ("20000/20000" in last and "4 failed" in last) if shown else not last


def test_the_summary_counts_by_status():
    summary = _sweep(np.array([1.0, np.nan, 0.0, 2.0])).summary()
    assert summary.counts == dict.fromkeys(jd.Status, 0) | {
        jd.Status.SOLVED: 3,
        jd.Status.NONFINITE: 1,
    }
    assert (summary.median_iterations, summary.most_iterations) == (0.5, 1)
    assert str(summary).splitlines()[:3] == ["4 problems", "  SOLVED     3", "  NONFINITE  1"]
    assert str(_sweep(np.zeros(0)).summary()) == "0 problems"


def _wave(p):
    """The minimizers are `p` and every multiple of 2 pi away."""
    return jd.NLP(lambda x: -jnp.cos(x - p), 0.0)


def _follow(params, **options):
    return jd.sweep(_wave, params, NEWTON, path=True, **options)


def test_a_path_stays_on_its_branch_across_chunks_and_failures():
    params = np.linspace(0.1, 40, 1500)
    params[[0, 200, 511, 512]] = np.nan
    batch, good = _follow(params), np.isfinite(params)
    np.testing.assert_array_equal(batch.success, good)
    close(batch.x[good], params[good])
    assert batch.iterations.max() <= 3


def test_a_path_begins_at_its_warm_start_and_falls_back_on_x0():
    params = np.array([0.1, 0.2, 0.3])
    close(_follow(params, warm_start=(6.3, jd.Multipliers())).x, params + 2 * np.pi)
    close(_follow(params, warm_start=(np.nan, jd.Multipliers())).x, params)


def test_paths_work_under_jit_vmap_and_grad():
    params = np.linspace(0.1, 8, 20) * np.array([[1.0], [-1.0]])
    params[0, 5] = np.nan
    good = np.isfinite(params)

    def total(scale):
        batch = jax.vmap(lambda p: jd.sweep(lambda q: _wave(q + scale), p, NEWTON, path=True))(
            params
        )
        return jnp.sum(batch.x, where=batch.success), batch.x

    slope, x = jax.jit(jax.grad(total, has_aux=True))(0.0)
    close(x[good], params[good])
    close(slope, good.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": np.ones(3)}, "path must be True or False"),
        ({"devices": 2}, "devices must be a list"),
        ({"devices": []}, "devices must be a list"),
        ({"devices": 2 * jax.devices()}, "distinct"),
        ({"path": True, "warm_start": (np.ones(3), jd.Multipliers())}, "warm_start's x has shapes"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        _sweep(np.ones(3), **options)
