"""Textbook convex problems with closed forms, typed without any care for their scale.

Each `draw` takes a generator and the size of the solution's largest entries, and returns the
parameters and the solution. Every problem that takes a start has all ones.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd

INSTANCES = 16

# The powers of ten between which the nonzero entries of a family's solutions lie, roughly.
SMALLEST, LARGEST = -7, 9

# The orders of magnitude between the entries of one solution, in the families that mix them.
SPREAD = 4
TRACE = 6


@dataclass(frozen=True)
class Family:
    draw: Callable
    make_problem: Callable
    is_nlp: bool = True
    spread: int = 0

    def sizes(self):
        return np.logspace(SMALLEST + self.spread, LARGEST, INSTANCES)

    def instances(self, seed=0):
        """The parameters and the solutions, stacked. Two forms of one model get the same."""
        rng = np.random.default_rng([seed, zlib.crc32(self.draw.__name__.encode())])
        drawn = [self.draw(rng, size) for size in self.sizes()]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *drawn)


def _near_one(rng, shape=()):
    return rng.uniform(0.5, 2, shape)


def draw_utility(rng, size):
    """With Cobb-Douglas utility, each good takes a fixed share of the budget."""
    shares, prices = _near_one(rng, 4), _near_one(rng, 4)
    shares, budget = shares / shares.sum(), 4 * size
    return {"shares": shares, "prices": prices, "budget": budget}, shares * budget / prices


def _utility(p, kind):
    budget = {kind: lambda x: p["prices"] @ x - p["budget"]}
    return jd.NLP(lambda x: -p["shares"] @ jnp.log(x), jnp.ones(4), lb=0.0, **budget)


def utility_eq(p):
    return _utility(p, "eq")


def utility_ineq(p):
    return _utility(p, "ineq")


def draw_dispatch(rng, size):
    """One unit is at capacity, one at its minimum and one off. The rest run at the same price."""
    x = size * _near_one(rng, 6) * [1, 1, 0, 1, 1, 1]
    lower = x * [0.2, 1, 0, 0.2, 0.2, 0.2]
    upper = x + size * _near_one(rng, 6) * [0, 1, 1, 1, 1, 1]
    quadratic = 2 * _near_one(rng, 6) / size
    marginal = rng.uniform(30, 50) + 5 * _near_one(rng, 6) * [-1, 1, 1, 0, 0, 0]
    costs = {"linear": marginal - 2 * quadratic * x, "quadratic": quadratic}
    return costs | {"lower": lower, "upper": upper, "demand": x.sum()}, x


def dispatch_nlp(p):
    return jd.NLP(
        lambda x: p["linear"] @ x + p["quadratic"] @ x**2,
        jnp.ones(6),
        eq=lambda x: x.sum() - p["demand"],
        lb=p["lower"],
        ub=p["upper"],
    )


def dispatch_qp(p):
    P, A = jnp.diag(2 * p["quadratic"]), jnp.ones((1, 6))
    return jd.QP(P, p["linear"], A=A, b=p["demand"][None], lb=p["lower"], ub=p["upper"])


def draw_stock(rng, size):
    """The economic order quantities of items from bulk goods to rare spares."""
    holding = _near_one(rng, 4)
    ordering = _near_one(rng, 4) * (size * np.logspace(0, -SPREAD, 4)) ** 2
    return {"ordering": ordering, "holding": holding}, np.sqrt(ordering / holding)


def stock(p):
    return jd.NLP(lambda x: jnp.sum(p["ordering"] / x + p["holding"] * x), jnp.ones(4), lb=0.0)


def draw_mixture(rng, size):
    """An ideal mixture of isomers has Boltzmann's distribution. The last one is a trace."""
    energies = rng.uniform(-1, 1, 4) + np.log(10) * np.array([0, 0, 1, TRACE])
    weights, total = np.exp(-energies), 2 * size
    return {"energies": energies, "total": total}, total * weights / weights.sum()


def mixture(p):
    return jd.NLP(
        lambda x: x @ (p["energies"] + jnp.log(x / x.sum())),
        jnp.ones(4),
        eq=lambda x: x.sum() - p["total"],
        lb=0.0,
    )


def draw_blending(rng, size):
    """Cost is convex in grade, so the best blend is of the two grades around the one required."""
    grades = np.linspace(0.1, 0.5, 5) + rng.uniform(-0.02, 0.02, 5)
    costs = 10 * _near_one(rng) + 100 * _near_one(rng) * grades**2
    part = rng.uniform(0.3, 0.7)
    x = 2 * size * np.array([0, part, 1 - part, 0, 0])
    return {"costs": costs, "grades": grades, "content": grades @ x, "batch": x.sum()}, x


def blending(p):
    G, h = -p["grades"][None], -p["content"][None]
    return jd.LP(p["costs"], G=G, h=h, A=jnp.ones((1, 5)), b=p["batch"][None], lb=0.0)


def draw_market(rng, size):
    """Cournot's firms, with a price that falls linearly. The last is too costly to produce."""
    x = size * _near_one(rng, 4) * [1, 1, 1, 0]
    slope, price = 5 * _near_one(rng) / size, rng.uniform(30, 50)
    costs = price - slope * x + 5 * _near_one(rng) * (x == 0)
    return {"slope": slope, "intercept": price + slope * x.sum(), "costs": costs}, x


def market_lcp(p):
    return jd.LCP(p["slope"] * (jnp.eye(4) + 1), p["costs"] - p["intercept"])


def market_vi(p):
    def marginal_loss(x):
        price = p["intercept"] - p["slope"] * x.sum()
        return p["costs"] - price + p["slope"] * x

    return jd.VI(marginal_loss, jnp.ones(4), lb=0.0)


def draw_fit(rng, size):
    """A linear regression on features in different units, with noise orthogonal to them."""
    scales = np.logspace(0, SPREAD, 3)
    features, noise = rng.normal(size=(12, 3)), rng.normal(size=12)
    noise -= features @ np.linalg.lstsq(features, noise)[0]
    features, x = features * scales, size * _near_one(rng, 3) * [1, -1, 1] / scales
    return {"features": features, "observed": features @ x + 0.1 * size * noise}, x


def fit(p):
    return jd.NLP(lambda x: jnp.sum((p["features"] @ x - p["observed"]) ** 2), jnp.ones(3))


def draw_ball(rng, size):
    """The nearest point of a ball to a point outside it lies on the ray from the centre."""
    x = size * _near_one(rng, 3) * [1, -1, 1]
    return {"point": rng.uniform(2, 5) * x, "radius": np.linalg.norm(x)}, x


def ball(p):
    return jd.NLP(
        lambda x: jnp.sum((x - p["point"]) ** 2),
        jnp.ones(3),
        ineq=lambda x: x @ x - p["radius"] ** 2,
    )


FAMILIES = {
    "utility-eq": Family(draw_utility, utility_eq),
    "utility-ineq": Family(draw_utility, utility_ineq),
    "dispatch-nlp": Family(draw_dispatch, dispatch_nlp),
    "dispatch-qp": Family(draw_dispatch, dispatch_qp, is_nlp=False),
    "stock": Family(draw_stock, stock, spread=SPREAD),
    "mixture": Family(draw_mixture, mixture, spread=TRACE),
    "blending": Family(draw_blending, blending, is_nlp=False),
    "market-lcp": Family(draw_market, market_lcp, is_nlp=False),
    "market-vi": Family(draw_market, market_vi, is_nlp=False),
    "fit": Family(draw_fit, fit, spread=SPREAD),
    "ball": Family(draw_ball, ball),
}
