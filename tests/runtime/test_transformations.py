"""A solve under `shard_map`, `jax.checkpoint`, `lax.scan` and `jax.export`."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

import jaxopt_degen as jd
from tests.support import close

TARGETS, WEIGHTS = np.arange(8.0).reshape(4, 2) ** 2 / 9, np.array([1.0, 2.0])


def as_nlp(target, weights):
    def distance(x):
        return jnp.sum(weights * (x - target) ** 2)

    return jd.solve(jd.NLP(distance, jnp.ones(2), eq=lambda x: x.sum() - 1)).x


def as_qp(target, weights):
    return jd.solve(jd.QP(jnp.diag(weights), -weights * target, A=jnp.ones(2), b=1.0)).x


def closed_form(target, weights):
    return target - (target.sum() - 1) / weights / jnp.sum(1 / weights)


def with_gradients(batch):
    """The solutions, and the gradients of their squares in the targets and the shared weights."""

    def loss(*args):
        x = batch(*args)
        return jnp.sum(x**2), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def expected():
    return with_gradients(jax.vmap(closed_form, (0, None)))(TARGETS, WEIGHTS)


def on_two_devices():
    jax.config.update("jax_enable_x64", True)
    mesh, rows = jax.make_mesh((2,), ("problems",)), PartitionSpec("problems")
    wanted = expected()
    for solve in (as_nlp, as_qp):
        batch = jax.shard_map(
            jax.vmap(solve, (0, None)), mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows
        )
        with jax.set_mesh(mesh):
            targets = jax.device_put(TARGETS, NamedSharding(mesh, rows))
            found = with_gradients(batch)(targets, WEIGHTS)
        assert len(found[1].sharding.device_set) == 2
        jax.tree.map(close, jax.device_get(found), wanted)


def test_shard_map_on_two_devices():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    command = [sys.executable, "-c", f"import {__name__} as tests; tests.on_two_devices()"]
    root = Path(__file__).parents[2]
    subprocess.run(command, check=True, cwd=root, env=os.environ | {"XLA_FLAGS": flags})


def test_a_scan_of_checkpointed_solves():
    def batch(targets, weights):
        step = jax.checkpoint(lambda weights, target: (weights, as_nlp(target, weights)))
        return lax.scan(step, weights, targets)[1]

    jax.tree.map(close, with_gradients(batch)(TARGETS, WEIGHTS), expected())


def test_an_exported_solve_runs_without_the_kernel():
    exported = jax.export.export(jax.jit(as_nlp))(TARGETS[1], WEIGHTS)
    assert "@jaxopt_degen" not in exported.mlir_module()
    close(exported.call(TARGETS[2], WEIGHTS), closed_form(TARGETS[2], WEIGHTS))
