"""Optimal control with state limits, with every state and control an unknown."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.problem import Problem

PARKING_SECONDS = 6.0
DISC_CENTRE, DISC_RADIUS = -2.0, 0.8

ARM_SECONDS, ARM_TORQUE, ARM_SPEED, GRAVITY = 2.0, 25.0, 3.0, 9.81
ARM_TARGET = np.array([np.pi / 2, 0.0, 0.0, 0.0])
ARM_WEIGHTS = np.array([1.0, 1.0, 0.1, 0.1, 1e-3, 1e-3])

ROD_NODES, ROD_SECONDS, ROD_CAP, ROD_TARGET = 30, 2.0, 0.7, 1.0


def parking_objective(z, start):
    x, y, _, speed, acceleration, turn = z.reshape(-1, 6).T
    dt = PARKING_SECONDS / (x.size - 1)
    return dt * jnp.sum(x**2 + y**2 + 0.1 * (speed**2 + acceleration**2 + turn**2))


def parking_eq(z, start):
    steps = z.reshape(-1, 6)
    states, dt = steps[:, :4], PARKING_SECONDS / (len(steps) - 1)
    _, _, heading, speed, acceleration, turn = steps[:-1].T
    rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, acceleration], 1)
    return jnp.concatenate([states[0] - start, (states[1:] - states[:-1] - dt * rates).ravel()])


def parking_ineq(z, start):
    x, y = z.reshape(-1, 6).T[:2]
    return DISC_RADIUS**2 - (x - DISC_CENTRE) ** 2 - y**2


def parking(start, steps=30):
    """Drive a car from the state `start` to the origin, around a disc.

    Each step has the states x, y, heading and speed, and the controls acceleration and turn rate.
    """
    guess = np.zeros((steps + 1, 6))
    guess[:, 0], guess[:, 1], guess[:, 3] = np.linspace(-4.5, 0, steps + 1), 1.0, 0.5
    limits = np.tile([np.inf, np.inf, np.inf, 1.0, 1.0, 1.0], steps + 1)
    return Problem(
        parking_objective, guess.ravel(), parking_eq, parking_ineq, -limits, limits, (start,)
    )


def draw_parking(rng, count):
    return rng.uniform([-5, 0.5, -0.3, 0], [-4, 1.5, 0.3, 0.5], (count, 4))


def arm_rates(step):
    """The state's derivative, for links of unit length with a unit mass at the end of each."""
    shoulder, elbow, speeds, torques = step[0], step[1], step[2:4], step[4:]
    cos, sin = jnp.cos(elbow), jnp.sin(elbow)
    mass = jnp.array([[3 + 2 * cos, 1 + cos], [1 + cos, 1.0]])
    coriolis = sin * jnp.array([-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2])
    outer = jnp.cos(shoulder + elbow)
    weight = GRAVITY * jnp.array([2 * jnp.cos(shoulder) + outer, outer])
    return jnp.concatenate([speeds, jnp.linalg.solve(mass, torques - coriolis - weight)])


def arm_objective(z, start):
    steps = z.reshape(-1, 6)
    errors = steps - np.pad(ARM_TARGET, (0, 2))
    return ARM_SECONDS / (len(steps) - 1) * jnp.sum(ARM_WEIGHTS * errors**2)


def arm_eq(z, start):
    steps = z.reshape(-1, 6)
    states, dt = steps[:, :4], ARM_SECONDS / (len(steps) - 1)
    gaps = states[1:] - states[:-1] - dt * jax.vmap(arm_rates)(steps[:-1])
    return jnp.concatenate([states[0] - start, gaps.ravel()])


def arm(start, steps=40):
    """Raise a two-link arm from the state `start` to upright, within limits on speed and torque.

    Each step has the two joints' angles and speeds as states, and their torques as controls.
    """
    guess = np.zeros((steps + 1, 6))
    guess[:, 0] = np.linspace(0, ARM_TARGET[0], steps + 1)
    limits = np.tile(np.repeat([np.inf, ARM_SPEED, ARM_TORQUE], 2), steps + 1)
    return Problem(arm_objective, guess.ravel(), arm_eq, lb=-limits, ub=limits, args=(start,))


def draw_arm(rng, count):
    return rng.uniform([-0.3, 0.5, -0.5, -0.5], [0.3, 1.5, 0.5, 0.5], (count, 4))


def heat_objective(z, start):
    steps = z.reshape(-1, ROD_NODES + 1)
    error = jnp.mean((steps[:, :-1] - ROD_TARGET) ** 2, axis=1)
    return ROD_SECONDS / len(steps) * jnp.sum(error + 1e-2 * steps[:, -1] ** 2)


def heat_eq(z, start):
    steps = z.reshape(-1, ROD_NODES + 1)
    now, heating, dt = steps[:, :-1], steps[:, -1:], ROD_SECONDS / len(steps)
    before = jnp.concatenate([start[None], now[:-1]])
    flux = jnp.pad(jnp.diff(now, axis=1), ((0, 0), (1, 1)))
    return (now - before - dt * (ROD_NODES**2 * jnp.diff(flux, axis=1) + heating - now**4)).ravel()


def heat(start, steps=100):
    """Heat a radiating rod with insulated ends towards a temperature above its cap.

    Each implicit Euler step has a temperature at every node, and one control that heats them all.
    Once the profile `start` has evened out, every node is at the cap.
    """
    cap = np.tile([*[ROD_CAP] * ROD_NODES, np.inf], steps)
    return Problem(heat_objective, np.zeros(cap.size), heat_eq, ub=cap, args=(start,))


def rod_profile():
    return 0.2 + 0.1 * np.cos(2 * np.pi * (np.arange(ROD_NODES) + 0.5) / ROD_NODES)
