"""The constrained CUTEst problems, as sif2jax defines them."""

import csv
import importlib
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.problem import Problem

# The redundant variant moves each entry of the start by up to this share of itself.
START_PERTURBATION = 0.1


@dataclass(frozen=True)
class Entry:
    """A row of cutest.csv. `peer_solved` is None where no peer was run."""

    name: str
    module: str
    n: int
    m_eq: int
    m_ineq: int
    peer_solved: bool | None


def read_index(data) -> list[Entry]:
    """Every row of cutest.csv in the folder `data`."""
    with (Path(data) / "cutest.csv").open(newline="") as file:
        return [
            Entry(
                name=row["name"],
                module=row["module"],
                n=int(row["n"]),
                m_eq=int(row["m_eq"]),
                m_ineq=int(row["m_ineq"]),
                peer_solved=row["peer_solved"] == "1" if row["peer_solved"] else None,
            )
            for row in csv.DictReader(file)
        ]


def small_set(data, only_solved=False) -> list[Entry]:
    """The problems of size at most 1,000; with `only_solved`, those that some peer solves."""
    small = [entry for entry in read_index(data) if entry.peer_solved is not None]
    return [entry for entry in small if entry.peer_solved] if only_solved else small


def load(name, module, redundant=False, seed=0) -> Problem:
    """The problem `name` of the sif2jax module `module`. Enable float64 before calling.

    With `redundant`, each row's sum with its neighbour is added as a further row, which leaves the
    feasible set as it was, and the start is moved at random from `seed`.
    """
    source = getattr(_import_alone(module), name)()
    start, unravel = ravel_pytree(source.y0)
    x0 = np.asarray(start, float)
    if redundant:
        x0 = x0 * (1 + START_PERTURBATION * np.random.default_rng(seed).uniform(-1, 1, x0.size))
    # Unravelling casts to the start's dtype, which would round x if the start were integers.
    if not jnp.issubdtype(start.dtype, jnp.floating):
        _, unravel = ravel_pytree(jnp.asarray(source.y0, float))

    def objective(x):
        return jnp.reshape(source.objective(unravel(x), source.args), ())

    def constraint(block, sign):
        def rows(x):
            values = sign * ravel_pytree(source.constraint(unravel(x))[block])[0]
            if redundant:
                return jnp.concatenate([values, values + jnp.roll(values, -1)])
            return values

        return rows if jax.eval_shape(rows, x0).size else None

    lb, ub = (None, None) if source.bounds is None else map(_flat_bound, source.bounds)
    # sif2jax's inequalities are >= 0.
    return Problem(objective, x0, constraint(0, 1.0), constraint(1, -1.0), lb, ub)


def _flat_bound(bound):
    return None if bound is None else np.asarray(ravel_pytree(bound)[0], float)


def _import_alone(module):
    """Import one module of sif2jax without its parent packages, which take minutes to run."""
    parts = module.split(".")
    for depth in range(1, len(parts)):
        package = ".".join(parts[:depth])
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError(f"The CUTEst problems need {package}: install sif2jax.")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    # Some problems import their base class from the top of the package.
    for name, value in vars(importlib.import_module("sif2jax._problem")).items():
        if name.startswith("Abstract"):
            setattr(sys.modules["sif2jax"], name, value)
    return importlib.import_module(module)
