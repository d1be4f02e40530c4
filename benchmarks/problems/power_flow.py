"""PGLib's AC optimal power flow in polar form, read from MATPOWER's case files."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.problem import Problem
from benchmarks.problems.reference import read_reference
from benchmarks.problems.sweeps import Sweep

# MATPOWER's bus types.
REFERENCE, ISOLATED = 3, 4

LOAD_SPREAD = 0.1


@dataclass(frozen=True, eq=False)
class Grid:
    """A network per unit. The unknowns are angles, voltages, and active and reactive generation.

    Each line is two arcs, one from either end. With complex voltages `V`, the power that enters an
    arc is `V[near] * conj(own * V[near] + mutual * V[far])`.
    """

    near: np.ndarray
    far: np.ndarray
    own: np.ndarray
    mutual: np.ndarray
    rating: np.ndarray  # of each arc; 0 for none
    angle_limits: np.ndarray  # least and most, across each line: the first half of the arcs
    shunt: np.ndarray
    reference: np.ndarray  # the buses whose angle is 0
    generator_bus: np.ndarray
    cost: np.ndarray  # the quadratic, linear and constant coefficients
    lb: np.ndarray
    ub: np.ndarray
    loads: np.ndarray  # active at every bus, then reactive
    optimum: float  # as published, to five digits

    @property
    def offsets(self):
        """Where each of the four kinds of unknown begins, and where the last ends."""
        return np.cumsum([0, *2 * [self.shunt.size], *2 * [self.generator_bus.size]]).tolist()

    def split(self, x):
        return jnp.split(x, self.offsets[1:-1])

    def flows(self, angle, voltage):
        """The active and reactive power that enters each arc."""
        across = angle[self.near] - angle[self.far]
        square, product = voltage[self.near] ** 2, voltage[self.near] * voltage[self.far]
        cos, sin = product * jnp.cos(across), product * jnp.sin(across)
        return (
            self.own.real * square + self.mutual.real * cos + self.mutual.imag * sin,
            -self.own.imag * square + self.mutual.real * sin - self.mutual.imag * cos,
        )

    def objective(self, x, loads):
        active = self.split(x)[2]
        return jnp.sum(self.cost[0] * active**2 + self.cost[1] * active + self.cost[2])

    def eq(self, x, loads):
        angle, voltage, active, reactive = self.split(x)
        p, q = self.flows(angle, voltage)
        p_load, q_load = jnp.split(loads, 2)
        p_balance = (p_load + self.shunt.real * voltage**2).at[self.near].add(p)
        q_balance = (q_load - self.shunt.imag * voltage**2).at[self.near].add(q)
        return jnp.concatenate(
            [
                angle[self.reference],
                p_balance.at[self.generator_bus].add(-active),
                q_balance.at[self.generator_bus].add(-reactive),
            ]
        )

    def ineq(self, x, loads):
        angle, voltage, _, _ = self.split(x)
        p, q = self.flows(angle, voltage)
        least, most = self.angle_limits
        across = angle[self.near[: least.size]] - angle[self.far[: least.size]]
        overload = (p**2 + q**2 - self.rating**2)[np.flatnonzero(self.rating)]
        return jnp.concatenate([overload, least - across, across - most])

    def problem(self, loads=None) -> Problem:
        """From a flat start: voltages of 1, and no angles or generation."""
        x0 = np.repeat([0.0, 1.0, 0.0, 0.0], np.diff(self.offsets))
        args = (self.loads if loads is None else loads,)
        return Problem(self.objective, x0, self.eq, self.ineq, self.lb, self.ub, args)

    def draw_loads(self, rng, count):
        """Each bus's load within `LOAD_SPREAD` of the case's, at the same power factor."""
        factors = 1 + LOAD_SPREAD * rng.uniform(-1, 1, (count, self.shunt.size))
        return self.loads * np.tile(factors, 2)

    def sweep(self, count=64) -> Sweep:
        return Sweep(self.problem, self.draw_loads, count)


def load(data, name) -> Grid:
    """The case `name` of the folder `data/pglib`, without what is out of service."""
    fields = _read_case(Path(data) / "pglib" / f"{name}.m.gz")
    base, buses = fields["baseMVA"].item(), fields["bus"][fields["bus"][:, 1] != ISOLATED]
    place = np.full(int(fields["bus"][:, 0].max()) + 1, -1)
    place[buses[:, 0].astype(int)] = np.arange(len(buses))

    sites = place[fields["gen"][:, 0].astype(int)]
    running = (fields["gen"][:, 7] > 0) & (sites >= 0)
    q_max, q_min, p_max, p_min = fields["gen"][running][:, [3, 4, 8, 9]].T / base
    costs = fields["gencost"][running]
    if np.any(costs[:, [0, 3]] != [2, 3]):
        raise ValueError(f"{name} has a cost that is not a quadratic.")

    ends = place[fields["branch"][:, :2].astype(int)]
    closed = (fields["branch"][:, 10] > 0) & (ends.min(axis=1) >= 0)
    lines, ends = fields["branch"][closed], ends[closed].T
    resistance, reactance, charging, rating, _, _, turns, shift = lines[:, 2:10].T
    admittance = 1 / (resistance + 1j * reactance)
    # The transformer is at a line's first end, and a ratio of 0 means that there is none.
    ratio = (turns + (turns == 0)) * np.exp(1j * np.deg2rad(shift))
    ratios = np.stack([ratio, np.ones_like(ratio)])
    free = np.full(len(buses), np.inf)
    return Grid(
        near=ends.ravel(),
        far=ends[::-1].ravel(),
        own=((admittance + 0.5j * charging) / np.abs(ratios) ** 2).ravel(),
        mutual=(-admittance / (ratios.conj() * ratios[::-1])).ravel(),
        rating=np.tile(rating / base, 2),
        angle_limits=np.deg2rad(lines[:, 11:13].T),
        shunt=buses[:, 4:6] @ [1, 1j] / base,
        reference=np.flatnonzero(buses[:, 1] == REFERENCE),
        generator_bus=sites[running],
        cost=(costs[:, 4:7] * base ** np.array([2, 1, 0])).T,
        lb=np.concatenate([-free, buses[:, 12], p_min, q_min]),
        ub=np.concatenate([free, buses[:, 11], p_max, q_max]),
        loads=buses[:, 2:4].T.ravel() / base,
        optimum=float(read_reference(data, "pglib")[name]["ac_objective"]),
    )


def _read_case(path):
    """The numeric fields that a case file assigns to `mpc`, as matrices."""
    with gzip.open(path, "rt", encoding="utf-8") as file:
        code = " ".join(line.partition("%")[0].strip() for line in file)
    fields = {}
    for statement in code.split("mpc.")[1:]:
        field, _, value = (part.strip() for part in statement.partition("="))
        if field in ("baseMVA", "bus", "gen", "gencost", "branch"):
            fields[field] = np.loadtxt(value.strip("[]; ").split(";"), ndmin=2)
    return fields
