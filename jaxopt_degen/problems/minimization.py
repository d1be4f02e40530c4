"""The model of an objective that is minimized, with an exact or an approximate Hessian."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxopt_degen.linalg import memory
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.matrix_free import MatrixFree
from jaxopt_degen.model import Model
from jaxopt_degen.problems.function_model import FunctionModel, user_hessian_times
from jaxopt_degen.sparsity.structure import Derivatives
from jaxopt_degen.trees import record

# A derivative factors a Hessian up to this size, which takes a product for each of about 500
# unknowns. Conjugate gradients would need as many unless it is well conditioned.
_MOST_FORMED = 2**18

# About how many vectors of the unknowns' size an approximation holds.
_VECTORS = 64


@record
class NLPModel(FunctionModel):
    """Derivatives of an objective and constraints, by automatic differentiation."""

    def functions(self, x: Array) -> tuple[Array, Array]:
        return self.main(x), self.constraint_values(x)

    def _objective_and_operator(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.main)(x)

    def _gradient(self, y: Array, weight: Array) -> Callable[[Array], Array]:
        def lagrangian(x: Array) -> Array:
            objective, constraints = self.functions(x)
            return weight * objective + jnp.sum(y[: self.constraints] * constraints)

        return jax.grad(lagrangian)

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        if not self.why_approximate:
            return super().hessian(x, y, weight)
        return _matrix_free(self, x, y, jnp.asarray(weight, x.dtype))

    @property
    def why_approximate(self) -> str:
        return self.derivatives.why_approximate

    def with_hessian(self, needed: str = "") -> Model:
        n, itemsize = self.x0.size, self.x0.dtype.itemsize
        entries = n * (n + self.constraints)
        if not self.why_approximate or (entries > _MOST_FORMED and not needed):
            return self
        if entries > memory.most_entries(itemsize):
            cure = "The solve and jax.grad do without one."
            raise memory.refusal(f"{needed} forms the Hessian, which", entries, itemsize, cure)
        dense = Derivatives(self.derivatives.offer, why_dense="its Hessian is formed")
        return replace(self, derivatives=dense)

    @property
    def matrix_entries(self) -> int:
        if not self.why_approximate:
            return super().matrix_entries
        rows = self.x0.size * self.constraints if self.analysis is None else super().matrix_entries
        return rows + _VECTORS * self.x0.size


@jax.jit
def _matrix_free(model: NLPModel, x: Array, y: Array, weight: Array) -> Matrix:
    size = jnp.maximum(jnp.abs(x), jnp.where(model.x0 == 0, 1.0, jnp.abs(model.x0)))
    return MatrixFree.of(Partial(user_hessian_times, model, x, y, weight), size)
