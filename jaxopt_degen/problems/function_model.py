"""The model of a problem that is written as JAX functions, with derivatives from JAX."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.autodiff.terms import Frame
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.analysis import Analysis, analyse
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.layout import ravel
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.sparsity import checks
from jaxopt_degen.sparsity.structure import Derivatives
from jaxopt_degen.trees import record, static

# Functions that compute this many numbers cost about as much as the rest of a tiny iteration.
_TINY_WORK = 2000


@record
class FunctionModel(Model):
    """A model whose functions are a traced program of `(x, data)`."""

    program: Program
    data: list[Array]
    derivatives: Derivatives = static()

    def main(self, x: Array) -> Array:
        """The objective or the operator."""
        return self._results(False, x).reshape(self.program.outputs[0].shape)

    def constraint_values(self, x: Array) -> Array:
        return self._results(True, x)

    def _results(self, constraints: bool, x: Array) -> Array:
        program, offer = self.program.opened(), self.derivatives.offer
        if offer is None:
            return _part(constraints, program, x, self.data)
        frame = lax.stop_gradient(Frame(jnp.abs(self.x0), *self.box))
        return ravel(offer(program, _places(constraints), x, self.data, frame), x.dtype)

    @abc.abstractmethod
    def _objective_and_operator(self, x: Array) -> tuple[Array, Array]:
        """Both from one pass through the main function."""

    def operator(self, x: Array) -> Array:
        return self._objective_and_operator(x)[1]

    def values(self, x: Array) -> tuple[Array, Array]:
        return user_values(self, x)

    def evaluate(self, x: Array) -> Evaluation:
        return user_evaluate(self, x)

    def stationarity(self, x: Array, y: Array, weight: Array | float = 1.0) -> Array:
        return user_stationarity(self, x, y, jnp.asarray(weight, x.dtype))

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        return user_hessian(self, x, y, jnp.asarray(weight, x.dtype))

    def hessian_times(self, x: Array, y: Array, weight: Array, vector: Array) -> Array:
        return user_hessian_times(self, x, y, weight, vector)

    def curvature(self, x: Array, direction: Array) -> Array:
        return user_curvature(self, x, direction)

    def constraint_curvatures(self, x: Array, direction: Array) -> Array:
        return user_constraint_curvatures(self, x, direction)

    def _linearized_constraints(self, x: Array) -> tuple[Array, Matrix]:
        if sparse := self.derivatives.sparse:
            return sparse.jacobian.linearize(self.constraint_values, x)
        differentiate = jax.jacrev if self.constraints <= x.size else jax.jacfwd
        matrix, values = differentiate(lambda x: (self.constraint_values(x),) * 2, has_aux=True)(x)
        return values, DenseMatrix(matrix)

    def _derivative(self, stationarity: Callable[[Array], Array], x: Array) -> Matrix:
        """The Jacobian of `stationarity`, which for a gradient is the Hessian."""
        if sparse := self.derivatives.sparse:
            return sparse.hessian.jacobian(stationarity, x)
        # Forward mode gives the transpose first, and a symmetric matrix can stay that way.
        matrix = jax.jacfwd(stationarity)(x)
        return DenseMatrix(matrix.T if self.is_minimization else matrix)

    def refutes(self, point: Point, solved: Array, tol: Array) -> Array | None:
        if (sparse := self.derivatives.sparse) is None:
            return None
        refuted = solved & checks.is_not_stationary(self, point, tol)
        return refuted | checks.lacks_entries(self, point.x) if sparse.supplied else refuted

    @property
    def analysis(self) -> Analysis | None:
        if (sparse := self.derivatives.sparse) is None:
            return None
        patterns = sparse.hessian.pattern, sparse.jacobian.pattern
        return analyse(*patterns, self.x0.dtype.itemsize)

    @property
    def is_tiny(self) -> bool:
        return super().is_tiny and self.program.work <= _TINY_WORK

    @property
    def why_dense(self) -> str:
        return self.derivatives.why_dense


def _places(constraints: bool) -> slice:
    return slice(1, None) if constraints else slice(1)


# JAX keeps each derivative of a jitted function, so all entry points and the search for a pattern
# share them. They are inlined so that the work which an entry point does not need can be dropped.
@functools.partial(jax.jit, static_argnums=0, inline=True)
def _part(constraints: bool, program: Program, x: Array, data: list[Array]) -> Array:
    return ravel(program.part(_places(constraints), x, data), x.dtype)


# A solve reaches the user's functions only through these entry points. Each is traced once, and the
# machine knows it by the "user_" in its name.
@jax.jit
def user_values(model: FunctionModel, x: Array) -> tuple[Array, Array]:
    return Model.values(model, x)


@jax.jit
def user_evaluate(model: FunctionModel, x: Array) -> Evaluation:
    main, constraints = model._objective_and_operator(x), model._linearized_constraints(x)
    return model._evaluation(x, *main, *constraints)


@jax.jit
def user_stationarity(model: FunctionModel, x: Array, y: Array, weight: Array) -> Array:
    return Model.stationarity(model, x, y, weight)


@jax.jit
def user_hessian(model: FunctionModel, x: Array, y: Array, weight: Array) -> Matrix:
    return model._derivative(model._gradient(y, weight), x)


@jax.jit
def user_hessian_times(
    model: FunctionModel, x: Array, y: Array, weight: Array, vector: Array
) -> Array:
    return Model.hessian_times(model, x, y, weight, vector)


@jax.jit
def user_curvature(model: FunctionModel, x: Array, direction: Array) -> Array:
    return Model.curvature(model, x, direction)


@jax.jit
def user_constraint_curvatures(model: FunctionModel, x: Array, direction: Array) -> Array:
    return Model.constraint_curvatures(model, x, direction)
