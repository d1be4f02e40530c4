"""A tour: `python -m jaxopt_degen` solves, explains, sweeps and differentiates a problem."""

import time

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_degen as jd

_SWEEP_SIZE = 10_000


def _objective(z: Array, shift: Array) -> Array:
    return z[0]


def _discs(z: Array, shift: Array) -> Array:
    radii = jnp.array([2.0, 4.0])
    return (z[0] - shift[0] - radii) ** 2 + (z[1] - shift[1]) ** 2 - radii**2


def _leftmost_point(shift: Array) -> jd.NLP:
    """Two discs that touch at their leftmost point, `shift`. Their gradients are parallel there."""
    return jd.NLP(_objective, jnp.ones(2), args=shift, ineq=_discs)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"Back end: {jd.backend()}\n")

    print("Minimize z[0] over two discs that touch at the solution, (0, 0).\n")
    solution = jd.solve(_leftmost_point(jnp.zeros(2)), tol=1e-12, verbose=True, throw=True)
    print(f"z = {solution.x}, multipliers = {solution.multipliers.ineq} (one choice of many)\n")
    print(jd.diagnose(_leftmost_point(jnp.zeros(2)), solution))

    print(f"\nMove the discs to {_SWEEP_SIZE:,} random places. The first sweep compiles.")
    shifts = jax.random.normal(jax.random.key(0), (_SWEEP_SIZE, 2))
    for label in ("first", "second"):
        start = time.perf_counter()
        batch = jax.block_until_ready(jd.sweep(_leftmost_point, shifts, throw=True))
        print(f"{label} sweep: {time.perf_counter() - start:.2f} s")
    error = jnp.max(jnp.abs(batch.x - shifts))
    print(f"{batch.success.sum():,} solved, largest error in z {error:.0e}")

    print("\nThe solution moves with the discs, so its Jacobian is the identity.")
    jacobian = jax.jit(jax.jacrev(lambda shift: jd.solve(_leftmost_point(shift)).x))
    print(jacobian(jnp.zeros(2)).round(10) + 0.0)


if __name__ == "__main__":
    main()
