"""What is lifted, and how. Nothing here compiles a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.experimental.ode import odeint
from jax.numpy.linalg import norm

from jaxopt_degen.lifting.detection import kinks_in
from jaxopt_degen.lifting.lifted import lift
from jaxopt_degen.runtime.tracing.program import trace
from tests.support import close

X = np.array([0.7, -1.9, 0.2, 2.4])


def traced(function, p=0.3):
    return trace(lambda x, data: (jnp.sum(function(x, *data)), (), (), ()), X, [p])


def rollout(x, p, cost=jnp.abs, step=jnp.add):
    def turn(carry, u):
        state, total = carry
        return (step(state, u), total + p * cost(u)), cost(state)

    (_, total), costs = lax.scan(turn, (1.0, 0.0), x)
    return total + costs.sum()


def huber(r, delta):
    inner = jnp.minimum(jnp.abs(r), delta)
    return 0.5 * inner**2 + delta * (jnp.abs(r) - inner)


# Each function, its hidden unknowns, its pairs, and how many are coupled where p is 0.3 and -0.3.
LIFTED = {
    "abs": (lambda x, p: jnp.abs(x - p), 4, 0, 0, 0),
    "concave": (lambda x, p: -jnp.abs(x), 4, 4, 4, 4),
    "weighted": (lambda x, p: p * jnp.abs(x), 4, 4, 0, 4),
    "one less the weight": (lambda x, p: (1 - 4 * p) * nn.relu(x).sum(), 4, 4, 4, 0),
    "two signs": (lambda x, p: (p * jnp.abs(x)).sum() / p, 4, 4, 0, 0),
    "used twice": (lambda x, p: jnp.abs(x) + jnp.log1p(jnp.abs(x)), 4, 0, 0, 0),
    "square of a sum": (lambda x, p: norm(x, 1) ** 2, 4, 0, 0, 0),
    "square of a difference": (lambda x, p: (norm(x, 1) - 1) ** 2, 4, 4, 4, 4),
    "negated minimum": (lambda x, p: -jnp.minimum(x, p), 4, 0, 0, 0),
    "square of a minimum": (lambda x, p: -(jnp.minimum(jnp.abs(x), 1) ** 2), 8, 8, 8, 8),
    "capped": (lambda x, p: jnp.minimum(jnp.abs(x), 1), 8, 8, 8, 8),
    "levelling off": (lambda x, p: jnp.tanh(jnp.abs(x)) - jnp.exp(-nn.relu(x)), 8, 8, 8, 8),
    "factor that may vanish": (lambda x, p: jnp.abs(x) * x[0] ** 2, 4, 4, 4, 4),
    "soft maximum": (lambda x, p: nn.logsumexp(jnp.abs(x) ** 1.5), 4, 0, 0, 0),
    "nested": (lambda x, p: jnp.maximum(jnp.abs(x) - p, 0), 8, 0, 0, 0),
    "clip": (lambda x, p: jnp.clip(x, -1, p), 8, 8, 8, 8),
    "clamp": (lambda x, p: lax.clamp(-1.0, x, 1.0), 8, 8, 8, 8),
    "infinite limit": (lambda x, p: jnp.clip(x, p, jnp.inf), 4, 0, 0, 0),
    "relu6": (lambda x, p: nn.relu6(x), 8, 8, 8, 8),
    "hard_tanh": (lambda x, p: nn.hard_tanh(x), 8, 4, 4, 4),
    "leaky_relu": (lambda x, p: nn.leaky_relu(x), 4, 0, 0, 0),
    "where": (lambda x, p: jnp.where(x - p > 0, x - p, 0), 4, 0, 0, 0),
    "mask": (lambda x, p: x * (x < 0), 4, 4, 4, 4),
    "pinball": (lambda x, p: jnp.where(x >= 0, p * x, (p - 1) * x), 4, 0, 0, 0),
    "two slopes": (lambda x, p: jnp.where(x < 0, -p * x, p * x), 4, 4, 0, 4),
    "tiny kink": (lambda x, p: x**2 + 1e-9 * jnp.abs(x), 4, 0, 0, 0),
    "largest magnitude": (lambda x, p: norm(x, jnp.inf), 1, 0, 0, 0),
    "max of rows": (lambda x, p: x.reshape(2, 2).max(1), 2, 0, 0, 0),
    "min": (lambda x, p: x.min(), 3, 3, 3, 3),
    "masked": (lambda x, p: p * jnp.where(np.arange(4) < 2, -jnp.inf, x).max(), 3, 3, 0, 3),
    "max of one": (lambda x, p: -jnp.abs(x[:1]).max(), 1, 1, 1, 1),
    "min of three": (lambda x, p: -jnp.abs(x[:3]).min(), 4, 3, 3, 3),
    "norm": (lambda x, p: norm(x - p), 5, 0, 0, 0),
    "norms": (lambda x, p: p * norm(x.reshape(2, 2), axis=0, keepdims=True), 6, 0, 0, 0),
    "root of a product": (lambda x, p: jnp.sqrt(2 * (x @ x)), 5, 0, 0, 0),
    "root of terms": (lambda x, p: -((x[0] ** 2 + x[1:] * x[1:] / 4) ** 0.5), 9, 0, 0, 0),
    "std": (lambda x, p: jnp.std(x), 5, 0, 0, 0),
    "hypot": (lambda x, p: jnp.hypot(x, x[0]), 12, 0, 0, 0),
    "modulus": (lambda x, p: jnp.abs(x[0] + 1j * x[1]), 3, 0, 0, 0),
    "distance to a ball": (lambda x, p: nn.relu(norm(x) - 1) ** 2, 6, 0, 0, 0),
    "remat and vmap": (lambda x, p: jax.vmap(jax.checkpoint(jnp.abs))(x), 4, 0, 0, 0),
    "scan": (rollout, 8, 4, 0, 4),
    "saturating scan": (lambda x, p: rollout(x, p, jnp.sin, jnp.maximum), 4, 4, 4, 4),
    "scans": (lambda x, p: lax.map(lambda y: rollout(y, 2.0), x.reshape(2, 2)), 8, 0, 0, 0),
}

SMOOTH = {
    "data": lambda x, p: x * jnp.abs(p) + jnp.floor(p) + jnp.where(p > 0, x, 0),
    "logsumexp": lambda x, p: nn.logsumexp(x),
    "softmax": lambda x, p: nn.softmax(x) * nn.log_softmax(x),
    "softplus": lambda x, p: nn.softplus(x) + jnp.logaddexp(x, p) + nn.log_sigmoid(x),
    "stop_gradient": lambda x, p: x * lax.stop_gradient(jnp.sort(x).max()),
    "squares": lambda x, p: norm(x) ** 2 + jnp.abs(x) ** 2 + nn.relu(x) ** 2 + x * jnp.abs(x),
    "huber": huber,
    "huber by where": lambda x, p: jnp.where(abs(x) < p, x**2 / 2, p * (abs(x) - p / 2)),
    "elu": lambda x, p: nn.elu(x) + nn.celu(x) + nn.soft_sign(x),
    "expm": lambda x, p: jnp.linalg.lstsq(jax.scipy.linalg.expm(jnp.diag(x)), x)[0],
    "odeint": lambda x, p: odeint(lambda y, t: -x * y, x, jnp.arange(2.0)),
    "rounded norm": lambda x, p: jnp.sqrt(x @ x + 1e-6),
    "special": lambda x, p: (
        jnp.sinc(x) + jax.scipy.stats.norm.logcdf(x) + jax.scipy.special.ndtr(x)
    ),
    "matrices": lambda x, p: jnp.linalg.slogdet(jnp.diag(x))[1] + jnp.linalg.solve(jnp.diag(x), x),
}

REFUSED = {
    "sort": lambda x, p: jnp.sort(x)[1],
    "median": lambda x, p: jnp.median(x),
    "floor": lambda x, p: jnp.floor(x),
    "sign": lambda x, p: jnp.sign(x),
    "where": lambda x, p: jnp.where(x > 0, x + 1, 0),
    "argmax": lambda x, p: x[jnp.argmax(x**2)],
    "gt": lambda x, p: (x > p).sum() * 1.0,
    "abs inside lax.cond": lambda x, p: lax.cond(p > 0, lambda: lax.abs(x), lambda: x),
    "abs inside lax.while_loop": lambda x, p: lax.while_loop(large, lambda y: abs(y / 2), x),
}


def large(y):
    return jnp.abs(y).max() > 1


@pytest.mark.parametrize("name", LIFTED)
def test_the_lifted_form_has_the_same_value_and_no_needless_pair(name):
    function, unknowns, pairs, *coupled = LIFTED[name]
    program = traced(function)
    lifting = lift(program)

    @jax.jit
    def at(x, p):
        inputs = [*program.constants, p]
        flat = jnp.concatenate([x, lifting.start(x, inputs)])
        lifted = lifting.program(program)(flat, [p])
        return lifted, lifting.coupled(x, inputs), function(x, p).sum()

    for x, p, count in zip((X, -X / 3), (0.3, -0.3), coupled, strict=True):
        (value, (_, eq), (_, ineq), ((_, u), (_, v))), flags, typed = jax.device_get(at(x, p))
        close(value, typed, 1e-14)
        close(np.concatenate([eq, np.maximum(ineq, 0), np.minimum(u, v)]), 0, 1e-14)
        assert (lifting.size - X.size, flags.size, flags.sum()) == (unknowns, pairs, count)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_left_alone_whatever_it_is_made_of(name):
    program = traced(SMOOTH[name])
    assert lift(program) is None and kinks_in(program) is None


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_lifted_is_named_with_its_line(name):
    line = REFUSED[name].__code__.co_firstlineno
    with pytest.raises(ValueError, match=rf"cannot lift {name}, at .*test_recognition.py:{line}\b"):
        lift(traced(REFUSED[name]))
