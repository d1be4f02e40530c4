"""Seeded linear programs of one shape: regular, degenerate, infeasible and unbounded."""

import numpy as np

KINDS = ("regular", "degenerate", "integer", "infeasible", "unbounded", "both", "random")


def linear_program(seed, n=20, inequalities=24, equalities=6):
    """The arguments of `jd.LP`, as a dict. The kind is `KINDS[seed % len(KINDS)]`.

    A kind says how the problem was built. What it turned out to be is for a reference to say.
    """
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    whole = kind == "integer" or (kind != "regular" and rng.random() < 0.3)

    def draw(*shape):
        return rng.integers(-3, 4, shape).astype(float) if whole else rng.normal(size=shape)

    def positive(size):
        return rng.integers(1, 4, size).astype(float) if whole else rng.uniform(0.1, 2, size)

    def some(size, share):
        return rng.random(size) < share

    density = rng.choice([0.3, 1.0])
    G = draw(inequalities, n) * some((inequalities, n), density)
    A = draw(equalities, n) * some((equalities, n), density)
    x, ray = draw(n), np.zeros(n)
    if kind in ("unbounded", "both"):
        ray = draw(n) * some(n, 0.6)
        ray[0] = 1.0
        A[:, 0] -= A @ ray
        G[:, 0] -= np.where(some(inequalities, 0.3), G @ ray, np.maximum(G @ ray, 0))
    if kind != "regular":
        A[-1], G[-1], G[-2] = A[0] + A[1], G[0], G[1] + G[2]

    # A solution is planted: each row is active or slack, and only an active one has a multiplier.
    active_share, held_share = (0.3, 1.0) if kind == "regular" else (0.7, 0.5)

    def plant(size):
        active = some(size, active_share)
        return positive(size) * ~active, positive(size) * active * some(size, held_share)

    (slack, z), (below, lower), (above, upper) = plant(inequalities), plant(n), plant(n)
    has_lb, has_ub = some(n, 0.7) & (ray >= 0), some(n, 0.3) & (ray <= 0)
    lb, ub = np.where(has_lb, x - below, -np.inf), np.where(has_ub, x + above, np.inf)
    h, b = G @ x + slack, A @ x
    c = -G.T @ z - A.T @ draw(equalities) + has_lb * lower - has_ub * upper

    if kind in ("unbounded", "both"):
        c[0] -= c @ ray + 10 ** rng.uniform(-2, 1)
    if kind == "infeasible":
        weights = positive(inequalities) * some(inequalities, 0.3)
        weights[3], free = 0.0, draw(equalities)
        G[3], h[3] = -weights @ G - free @ A, -weights @ h - free @ b - 10 ** rng.uniform(-2, 1)
    if kind == "both":
        b[-1] += 10 ** rng.uniform(-2, 1)
    if kind == "random":
        c, h = draw(n), h + draw(inequalities) + rng.uniform(0, 3)

    if rng.random() < 0.3:
        rows, columns = 2.0 ** rng.integers(-6, 7, inequalities), 2.0 ** rng.integers(-6, 7, n)
        G, h, A = rows[:, None] * G * columns, rows * h, A * columns
        c, lb, ub = c * columns, lb / columns, ub / columns
    return {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
