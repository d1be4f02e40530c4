"""`sweep` across devices and processes. Run as a program, this file is one of those processes."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

import jaxopt_degen as jd
from benchmarks.harness.timing import compilations
from jaxopt_degen.runtime.batching import hosts
from jaxopt_degen.runtime.batching.rows import Table
from tests.support import close, lane

PROCESSES, DEVICES_EACH = 2, 2

# The textbook method compiles in a fraction of the time.
SOLVER = jd.InteriorPoint(globalize=False)

# A prime count, with a problem that fails.
PARAMS = np.random.default_rng(0).uniform(1, 3, 1031)
PARAMS[700] = np.nan


def _clipped(p):
    return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)


def _sweep(params, **options):
    return jd.sweep(_clipped, params, SOLVER, **options)


def _one_process(address, index):
    """What this process sees of several sweeps."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES_EACH)
    jax.distributed.initialize(
        address,
        PROCESSES,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    hosts._PIECE_BYTES = 2**13
    chunks, cut = [], Table.cut
    Table.cut = lambda table, chunk: (chunks.append(chunk), cut(table, chunk))[1]
    seen = {"all": _sweep(PARAMS)}
    seen["rows"] = sorted(row for chunk in chunks for row in chunk.problems)
    seen["devices"] = {chunk.devices for chunk in chunks}
    with compilations() as compiled:
        _sweep(PARAMS + 1)
    seen["compiled"] = len(compiled)
    seen["one"], seen["none"] = _sweep(PARAMS[:1]), _sweep(PARAMS[:0])
    seen["own"] = _sweep(PARAMS[index::2], devices=jax.local_devices())
    try:
        _sweep(PARAMS + index)
    except ValueError as error:
        seen["refusal"] = str(error)

    def total(params):
        x = _sweep(params[:7]).x
        return jnp.sum(x), x

    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Auto,))
    spread = jax.device_put(PARAMS[:8], NamedSharding(mesh, PartitionSpec("rows")))
    traced = jax.jit(jax.grad(total, has_aux=True))(spread)
    seen["traced"] = multihost_utils.process_allgather(traced, tiled=True)
    return jax.device_get(seen)


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    files = [tmp_path_factory.mktemp("process") / "seen" for _ in range(PROCESSES)]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, address, str(index), file],
            cwd=Path(__file__).parents[2],
            env=direct,
        )
        for index, file in enumerate(files)
    ]
    try:
        assert [process.wait(600) for process in processes] == [0] * PROCESSES
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [pickle.loads(file.read_bytes()) for file in files]


def test_every_process_gets_the_results_of_a_single_one(seen):
    alone = jax.device_get(_sweep(PARAMS))
    assert np.flatnonzero(~alone.success).tolist() == [700]
    for index, process in enumerate(seen):
        rows = {"all": slice(None), "one": slice(1), "none": slice(0), "own": slice(index, None, 2)}
        for name, part in rows.items():
            chex.assert_trees_all_equal_shapes_and_dtypes(process[name], lane(alone, part))
            chex.assert_trees_all_close(process[name], lane(alone, part), atol=1e-12)


def test_each_problem_is_solved_once_and_every_device_has_some(seen):
    assert [process["rows"] for process in seen] == [list(range(515)), list(range(515, 1031))]
    assert all(process["devices"] == {DEVICES_EACH} for process in seen)


def test_a_second_sweep_across_processes_compiles_nothing(seen):
    assert [process["compiled"] for process in seen] == [0, 0]


def test_processes_that_were_given_different_sweeps_all_say_so(seen):
    assert all("different sweeps" in process["refusal"] for process in seen)


def test_a_sharded_sweep_of_an_uneven_count_differentiates_under_jit(seen):
    for slopes, x in (process["traced"] for process in seen):
        close(x, np.minimum(PARAMS[:7], 2), 1e-6)
        close(slopes, [*(PARAMS[:7] < 2), 0])


if __name__ == "__main__":
    Path(sys.argv[3]).write_bytes(pickle.dumps(_one_process(sys.argv[1], int(sys.argv[2]))))
