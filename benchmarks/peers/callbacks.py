"""A `Problem` as compiled functions of NumPy arrays, for the peers that call back into Python."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.judge import Multipliers


class Callbacks:
    """Exact derivatives from JAX. Problems that share functions and shapes compile once.

    The rows are the equalities and then the inequalities. With `sparse`, the matrices have the
    patterns and the coloured derivatives that our solvers get, if they get any.

    Attributes:
        jacobian_pattern: The rows and columns of the entries that `jacobian` returns.
        hessian_pattern: The same for `hessian`, which returns the lower triangle.
        seconds: The time spent in the functions so far.
    """

    def __init__(self, problem, sparse=False):
        self.x0 = np.asarray(problem.x0, float)
        self.equalities, inequalities = (b.size for b in jax.eval_shape(_blocks, problem, self.x0))
        n, m = self.x0.size, self.equalities + inequalities
        self.lb = np.full(n, -np.inf if problem.lb is None else problem.lb, float)
        self.ub = np.full(n, np.inf if problem.ub is None else problem.ub, float)
        self.row_lb = np.where(np.arange(m) < self.equalities, 0.0, -np.inf)
        self.seconds = 0.0

        data = jax.device_put(problem)
        self._values = self._timed(lambda x: _values(data, x))
        model = _sparse_model(problem, n, m) if sparse else None
        if model is None:
            self.jacobian_pattern = np.divmod(np.arange(m * n), n)
            self._slopes = self._timed(lambda x: _slopes(data, x))
            self._hessian = self._timed(lambda *at: _hessian(data, *at))
            self._hessian_pattern = None
        else:
            jacobian, hessian = model.analysis.jacobian, model.analysis.hessian
            lower = hessian.rows >= hessian.columns
            self.jacobian_pattern = jacobian.rows, jacobian.columns
            self._hessian_pattern = hessian.rows[lower], hessian.columns[lower]

            def slopes(x):
                gradient = jax.grad(_objective, argnums=1)(problem, x)
                return jnp.append(gradient, model.first_derivatives(x)[1].entries)

            self._slopes = self._timed(jax.jit(slopes))
            self._hessian = self._timed(jax.jit(lambda *at: model.hessian(*at).entries[lower]))

    @property
    def hessian_pattern(self):
        # A quasi-Newton run never asks, and may have too many unknowns for a dense triangle.
        return self._hessian_pattern or np.tril_indices(self.x0.size)

    def objective(self, x):
        return self._values(x)[0]

    def constraints(self, x):
        return self._values(x)[1:]

    def gradient(self, x):
        return self._slopes(x)[: self.x0.size]

    def jacobian(self, x):
        return self._slopes(x)[self.x0.size :]

    def hessian(self, x, multipliers, objective_weight):
        return self._hessian(x, multipliers, np.float64(objective_weight))

    def compile(self, hessian=True):
        """Call each function once, so that no solve waits for the compiler."""
        self.objective(self.x0)
        self.gradient(self.x0)
        if hessian:
            self.hessian(self.x0, np.zeros(self.row_lb.size), 1.0)

    def multipliers(self, rows, lower, upper):
        return Multipliers(*np.split(rows, [self.equalities]), lower, upper)

    def _timed(self, function):
        """`function` on the clock. It is not run again for the arguments of its last call."""
        last = None, None

        def call(*arrays):
            nonlocal last
            start = time.perf_counter()
            key = [array.tobytes() for array in arrays]
            if key != last[0]:
                last = key, np.array(function(*arrays))
            self.seconds += time.perf_counter() - start
            return last[1]

        return call


def _sparse_model(problem, n, m):
    from jaxopt_degen.problems.base import flatten

    model = flatten(problem.nlp()).model
    # A model whose kinks were lifted has other unknowns and rows than the problem.
    same = (model.x0.size, model.constraints) == (n, m)
    return model if same and model.analysis is not None else None


def _blocks(problem, x):
    return [
        jnp.zeros(0) if block is None else jnp.ravel(block(x, *problem.args))
        for block in (problem.eq, problem.ineq)
    ]


@jax.jit
def _objective(problem, x):
    return problem.objective(x, *problem.args)


@jax.jit
def _constraints(problem, x):
    return jnp.concatenate(_blocks(problem, x))


@jax.jit
def _values(problem, x):
    return jnp.append(_objective(problem, x), _constraints(problem, x))


@jax.jit
def _slopes(problem, x):
    wide = jax.eval_shape(_constraints, problem, x).size < x.size
    jacobian = (jax.jacrev if wide else jax.jacfwd)(_constraints, argnums=1)(problem, x)
    return jnp.append(jax.grad(_objective, argnums=1)(problem, x), jacobian)


@jax.jit
def _hessian(problem, x, multipliers, objective_weight):
    def lagrangian(x):
        return objective_weight * _objective(problem, x) + multipliers @ _constraints(problem, x)

    return jax.hessian(lagrangian)(x)[np.tril_indices(x.size)]
