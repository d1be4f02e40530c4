"""Problems whose solution has a kink at the parameter 0, drawn around a known solution.

All instances of a family have one shape, so a single compiled function serves them. Its argument
is `(data, p)`, of which only `p` moves. Which rows tie, and how, is drawn with the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd

N, ROWS, PARAMS = 5, 7, 3


class Family(NamedTuple):
    make_problem: Callable
    draw: Callable  # from a generator to the data
    solution: Callable = lambda data: data.centre


def _case_9(param):
    _, p = param
    return jd.NLP(
        lambda x: x @ x / 2 - p[1] * x[0],
        jnp.zeros(2),
        eq=lambda x: x.sum() - 1 - p[0],
        ineq=lambda x: x[0] - 2 * x[1] + 0.5 - p[2],
    )


def _draw_case_9(rng):
    return np.zeros(0)


def _circles(param):
    """The radii move, and the objective tilts. Where both radii move alike, the rank changes."""
    mixing, p = param
    inner, outer, tilt = mixing @ p
    centres = jnp.array([2.0, 4.0])
    return jd.NLP(
        lambda z: z[0] + tilt * z[1],
        jnp.ones(2),
        ineq=lambda z: (
            (z[0] - centres) ** 2 + z[1] ** 2 - (centres + jnp.stack([inner, outer])) ** 2
        ),
    )


def _draw_circles(rng):
    radii, tilted, tied = np.diag([1.0, 1, 0]), np.eye(3), np.eye(3)[[0, 0, 2]]
    return [radii, tilted, tied][rng.integers(3)]


class Data(NamedTuple):
    """Rows `normals (x - centre) <= slack`, of which the first is an equality, and lower bounds."""

    centre: np.ndarray
    matrix: np.ndarray
    normals: np.ndarray
    slack: np.ndarray
    room: np.ndarray  # from the centre to the lower bounds
    force: np.ndarray  # the operator at the centre
    bending: np.ndarray  # the curvature of each row
    pushes: np.ndarray  # how the parameter moves the operator,
    drifts: np.ndarray  # the rows,
    turns: np.ndarray  # their normals
    lifts: np.ndarray  # and the bounds


def _draw(rng, skew=0.0, vertex=False):
    """Rows that are strong, weak or loose, some of them copies, sums or opposites of others."""
    normals = rng.standard_normal((ROWS, N))
    # Leaning the inequalities one way, along the equality, leaves the feasible set an interior.
    normals[0, 0], normals[1:, 0] = 0.0, -np.abs(normals[1:, 0]) - 0.5
    drifts, turns = rng.standard_normal((ROWS, PARAMS)), rng.standard_normal((ROWS, N, PARAMS))
    kinds = rng.choice(
        ["strong", "weak", "loose"], ROWS, p=[1, 0, 0] if vertex else [0.3, 0.4, 0.3]
    )
    kinds[[0, 1, 2]] = "strong", "strong", "strong" if vertex else "weak"
    bending = rng.uniform(0.1, 0.5, ROWS) * (np.arange(ROWS) > 0)
    shape = rng.integers(4)
    if shape == 1:
        normals[-1], kinds[-1] = 2 * normals[1], "strong"
    elif shape == 2:
        normals[-1], kinds[-1] = normals[1] + normals[2], "strong" if vertex else "weak"
    elif shape == 3:
        for array in (normals, drifts, turns, bending):
            array[-1] = -array[0]
        kinds[-1] = "strong"
    y = rng.uniform(0.5, 2, ROWS) * (kinds == "strong")
    bound = np.append("loose", rng.choice(["strong", "weak", "loose"], N - 1, p=[0.1, 0.2, 0.7]))
    lower = rng.uniform(0.5, 2, N) * (bound == "strong")
    root, twist = rng.standard_normal((2, N, N))
    return Data(
        centre=rng.standard_normal(N),
        matrix=root @ root.T / N + np.eye(N) + skew * (twist - twist.T),
        normals=normals,
        slack=1.0 * (kinds == "loose"),
        room=1.0 * (bound == "loose"),
        force=lower - normals.T @ y,
        bending=bending,
        pushes=rng.standard_normal((N, PARAMS)),
        drifts=drifts,
        turns=turns / 3,
        lifts=rng.standard_normal((N, PARAMS)),
    )


def _moved(param):
    """The operator at the centre, the normals, the limits and the bounds."""
    data, p = param
    return (
        data.force + data.pushes @ p,
        data.normals + data.turns @ p,
        data.slack + data.drifts @ p,
        data.centre - data.room + data.lifts @ p,
    )


def _linear_rows(param):
    _, normals, limits, lb = _moved(param)
    limits = limits + normals @ param[0].centre
    return {"G": normals[1:], "h": limits[1:], "A": normals[:1], "b": limits[:1], "lb": lb}


def _qp(param):
    data = param[0]
    return jd.QP(data.matrix, _moved(param)[0] - data.matrix @ data.centre, **_linear_rows(param))


def _lp(param):
    return jd.LP(_moved(param)[0], **_linear_rows(param))


def _curved_rows(param):
    data, (_, normals, limits, lb) = param[0], _moved(param)

    def rows(x):
        step = x - data.centre
        return normals @ step + data.bending * (step @ step) - limits

    return {"eq": lambda x: rows(x)[0], "ineq": lambda x: rows(x)[1:], "lb": lb}


def _nlp(param):
    data, force = param[0], _moved(param)[0]

    def objective(x):
        step = x - data.centre
        # The last term makes the Hessian indefinite, and is constant along the equality.
        across = _curved_rows(param)["eq"](x)
        return force @ step + step @ data.matrix @ step / 2 + jnp.sum(step**4) - 3 * across**2

    return jd.NLP(objective, data.centre + 0.1, **_curved_rows(param))


def _vi(param):
    data, force = param[0], _moved(param)[0]

    def operator(x):
        return force + data.matrix @ (x - data.centre) + (x - data.centre) ** 3

    return jd.VI(operator, data.centre + 0.1, **_curved_rows(param))


def _lcp(param):
    """A box, some of whose unknowns are at a bound with or without a force, or are fixed."""
    data, p = param
    matrix = data.matrix + data.turns[:N] @ p
    force, _, _, lb = _moved(param)
    ub = jnp.where(data.slack[:N] > 0, lb, data.centre + data.bending[:N] + data.drifts[:N] @ p)
    return jd.LCP(matrix, force - data.matrix @ data.centre, lb, ub)


def _draw_lcp(rng):
    places = np.append("lower", rng.choice(["lower", "upper", "inside", "fixed"], N - 1))
    force = rng.uniform(0.5, 2, N) * np.append(0, rng.integers(2, size=N - 1))
    return _draw(rng, skew=1.0)._replace(
        force=force * np.select([places == "upper", places == "inside"], [-1, 0], 1),
        room=1.0 * np.isin(places, ["upper", "inside"]),
        bending=1.0 * (places != "upper"),
        slack=np.pad(1.0 * (places == "fixed"), (0, ROWS - N)),
    )


FAMILIES = {
    "case 9": Family(_case_9, _draw_case_9, lambda _: np.full(2, 0.5)),
    "two circles": Family(_circles, _draw_circles, lambda _: np.zeros(2)),
    "NLP": Family(_nlp, _draw),
    "QP": Family(_qp, _draw),
    "LP": Family(_lp, lambda rng: _draw(rng, vertex=True)),
    "LCP": Family(_lcp, _draw_lcp),
    "VI": Family(_vi, lambda rng: _draw(rng, skew=1.0)),
}


def draw(name, count, seed=0):
    """The data of `count` instances, each with a direction of length 1."""
    rng = np.random.default_rng([list(FAMILIES).index(name), seed])
    for _ in range(count):
        direction = rng.standard_normal(PARAMS)
        yield FAMILIES[name].draw(rng), direction / np.linalg.norm(direction)
