"""Degenerate nonconvex problems built around a known solution.

Each problem is simple in hidden coordinates `y`, a smooth one-to-one bending of `x` that is zero at
the solution. There the objective falls strictly along every feasible ray towards zero (pair by
pair, in the complementary family), so the solution is the only local minimizer. The bending makes
every constraint nonconvex, and the objective is concave across the active constraints. Second-order
sufficiency holds for every multiplier, since the objective curves upwards along the active
constraints and no constraint takes curvature away there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from benchmarks.problems.problem import Problem

FAMILIES = ("tangent", "crowded", "dependent", "opposed", "complementary", "weak")
SIZES = range(4, 21)

# Below 1, so that the bending is the identity plus a contraction, and so one-to-one.
BEND = 0.3
# The objective's slope across a constraint falls by this share; below 1, it stays positive.
SLOPE_LOSS = 0.8
# The slope falls over a distance of 1 / SHARPNESS, fast enough to outweigh the constraints'
# curvature and leave the Hessian of the Lagrangian indefinite.
SHARPNESS = 4.0
# The objective's quadratic term across the constraints: just enough to bound it below.
CROSS_CURVATURE = 0.1


class Data(NamedTuple):
    """The random data of one instance, which is the single argument of its functions."""

    shift: ArrayLike  # translates the whole problem
    centre: ArrayLike  # the solution at zero shift
    mixing: ArrayLike  # the linear part of the map from x to y
    bending: ArrayLike  # the directions of its nonlinear part
    curvature: ArrayLike  # the objective's, along each hidden coordinate
    normals: ArrayLike  # of the active surfaces, in hidden coordinates
    weights: ArrayLike  # the objective's slope across each surface
    rows: ArrayLike  # the family's own coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Planted(Problem):
    """A problem that knows its solution. Instances of one family and size stack under `vmap`."""

    @property
    def solution(self):
        (data,) = self.args
        return data.centre + data.shift

    def shifted(self, shift):
        """The problem, start and bounds translated by `shift`, so that `dx/dshift = I`."""
        (data,) = self.args
        return replace(
            self,
            x0=self.x0 + shift,
            lb=None if self.lb is None else self.lb + shift,
            args=(data._replace(shift=data.shift + shift),),
        )

    def moved(self, p):
        """The problem at three parameters, which leave it as it is at 0 and keep its degeneracy.

        They translate it along a curve and move its centre, turn and rescale its rows, and change
        how hard the objective presses against them. `moved(p).solution` stays the solution.
        """
        (data,) = self.args

        def wave(array, phase):
            """A smooth function of all parameters for each entry, which is 0 at 0."""
            index = np.arange(1, np.size(array) + 1)[:, None] * np.arange(1, 4)[None]
            angle = (np.cos(phase + index) @ p).reshape(np.shape(array))
            return _ripple(angle) / 2

        changed = data._replace(
            centre=data.centre * (1 + wave(data.centre, 1)),
            mixing=data.mixing * (1 + wave(data.mixing, 2)),
            weights=data.weights * (1 + wave(data.weights, 3)),
            rows=data.rows * (1 + wave(data.rows, 4)),
        )
        return replace(self, args=(changed,)).shifted(wave(data.shift, 5))


def planted(family, n, seed=0) -> Planted:
    """An instance of `family` with `n` unknowns, started a standard normal step off its solution.

    | Family | What is degenerate |
    |---|---|
    | tangent | Each of n/2 active surfaces is touched by two others of different curvature |
    | crowded | 3n active inequalities |
    | dependent | n + 2 equalities, nonlinear functions of n/2 |
    | opposed | n/2 equalities, each typed as two inequalities |
    | complementary | Pairs with `u, v >= 0`, `uv <= 0`; in every third pair both are zero |
    | weak | n/2 duplicated active rows, half of them with no positive multiplier |
    """
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
    if n < SIZES.start:
        raise ValueError(f"n must be at least {SIZES.start}, not {n}.")
    rng = np.random.default_rng([FAMILIES.index(family), n, seed])
    data, constraints = _BUILDERS[family](rng, n)
    return Planted(_objective, data.centre + rng.standard_normal(n), args=(data,), **constraints)


def _hidden(x, data):
    z = data.mixing @ (x - data.shift - data.centre)
    # 2 sin^2(t/2) is 1 - cos(t) without its cancellation near the solution.
    return z + 2 * BEND * jnp.sin(data.bending @ z / 2) ** 2


def _objective(x, data):
    y = _hidden(x, data)
    depth = -data.normals @ y
    concave = depth - SLOPE_LOSS * SHARPNESS * depth**2 / (1 + jnp.hypot(1, SHARPNESS * depth))
    return data.weights @ concave + data.curvature @ y**2 / 2


def _ripple(t):
    """An increasing function through zero that is neither convex nor concave."""
    return t + jnp.sin(t) ** 2 / 2


def _balls(x, data):
    """Balls through the solution: one for each normal and each row of curvatures."""
    y = _hidden(x, data)
    return jnp.ravel(jnp.broadcast_to(data.normals @ y, data.rows.shape) + data.rows * (y @ y))


def _duplicated_balls(x, data):
    return jnp.tile(_balls(x, data), 2)


def _surfaces(x, data):
    return _ripple(data.rows @ (data.normals @ _hidden(x, data)))


def _opposed_surfaces(x, data):
    rows = _surfaces(x, data)
    return jnp.concatenate([rows, -rows])


def _products(x, data):
    pairs = _pair_count(x.size)
    u, v = jnp.split((x - data.shift)[: 2 * pairs], 2)
    return u * v


def _pair_count(n):
    return 2 * n // 5


def _orthogonal(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def _unit_rows(matrix):
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _draw(rng, n, held, rows):
    """Data whose objective presses the hidden coordinates `held` against their constraints."""
    curvature = rng.uniform(0.5, 2, n)
    curvature[held] = CROSS_CURVATURE
    return Data(
        shift=np.zeros(n),
        centre=rng.standard_normal(n),
        mixing=_orthogonal(rng, n) * rng.uniform(0.7, 1.4, n) @ _orthogonal(rng, n),
        bending=_orthogonal(rng, n),
        curvature=curvature,
        normals=np.eye(n)[held],
        weights=rng.uniform(0.5, 2, len(held)),
        rows=rows,
    )


def _tangent(rng, n):
    k = n // 2
    # Dividing by sqrt(k) keeps the width of the feasible set near 1 at every size.
    curvatures = np.outer([1, 1 / 2, 1 / 4], rng.uniform(0.5, 1.5, k)) / np.sqrt(k)
    return _draw(rng, n, np.arange(k), curvatures), {"ineq": _balls}


def _crowded(rng, n):
    data = _draw(rng, n, np.arange(n), rng.uniform(0.05, 0.5, 3 * n) / np.sqrt(n))
    normals = _unit_rows(rng.standard_normal((3 * n, n)))
    # All normals lean towards the first axis, so the feasible set has an interior.
    normals[:, 0] = np.abs(normals[:, 0]) + 0.2
    weights = rng.uniform(0.5, 2, 3 * n) / 3
    return data._replace(normals=_unit_rows(normals), weights=weights), {"ineq": _balls}


def _dependent(rng, n):
    k = n // 2
    combinations = _unit_rows(rng.standard_normal((n + 2, k)))
    return _draw(rng, n, np.arange(k), combinations), {"eq": _surfaces}


def _opposed(rng, n):
    k = n // 2
    return _draw(rng, n, np.arange(k), _orthogonal(rng, k)), {"ineq": _opposed_surfaces}


def _complementary(rng, n):
    pairs = _pair_count(n)
    paired = np.arange(n) < 2 * pairs
    index = np.arange(pairs)
    positive = np.where(index % 3 == 2, -1, index + pairs * rng.integers(2, size=pairs))
    zero = np.setdiff1d(np.flatnonzero(paired), positive)
    data = _draw(rng, n, zero, np.zeros(0))

    centre = np.where(paired, rng.uniform(0.5, 2, n), data.centre)
    centre[zero] = 0
    # The pairs are unknowns with bounds, so only the other coordinates are mixed and bent.
    mixing = np.where(paired[:, None], np.eye(n), data.mixing)
    mixing[2 * pairs :, 2 * pairs :] = _orthogonal(rng, n - 2 * pairs)
    bending = np.where(paired[:, None], 0, data.bending)
    data = data._replace(centre=centre, mixing=mixing, bending=bending, normals=-data.normals)
    return data, {"ineq": _products, "lb": np.where(paired, 0, -np.inf)}


def _weak(rng, n):
    k = n // 2
    data = _draw(rng, n, np.arange(k), rng.uniform(0.25, 1, k) / np.sqrt(k))
    weak = np.arange(k // 2, k)
    data.weights[weak] = 0
    data.curvature[weak] = rng.uniform(0.5, 2, weak.size)
    return data, {"ineq": _duplicated_balls}


_BUILDERS = {
    "tangent": _tangent,
    "crowded": _crowded,
    "dependent": _dependent,
    "opposed": _opposed,
    "complementary": _complementary,
    "weak": _weak,
}
