"""A sum of logarithms that takes few of them. On a CPU, XLA takes float64 ones one at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.trees import all_finite, traced_once

# Mantissas lie within a factor sqrt(2) of 1, so a product of this many is far from overflow even in
# float32. XLA fuses a reduction with what feeds it up to this length.
_GROUP = 32


@traced_once
def sum_of_logarithms(vector: Array) -> Array:
    """`sum(log(vector))`, or NaN unless all entries are positive and finite."""
    dtype = vector.dtype
    integers, shift = np.dtype(f"int{8 * dtype.itemsize}"), jnp.finfo(dtype).nmant
    bits = lax.bitcast_convert_type(vector, integers)
    exponents = (bits - np.sqrt(dtype.type(0.5)).view(integers)) >> shift
    mantissas = lax.bitcast_convert_type(bits - (exponents << shift), dtype)
    if vector.size > _GROUP:
        padded = jnp.pad(mantissas, (0, -vector.size % _GROUP), constant_values=1)
        mantissas = padded.reshape(_GROUP, -1)
    powers = jnp.sum(exponents, dtype=integers).astype(dtype)
    total = jnp.sum(jnp.log(jnp.prod(mantissas, axis=0))) + float(np.log(2)) * powers
    return jnp.where(all_finite(vector) & (jnp.min(vector, initial=1.0) > 0), total, jnp.nan)
