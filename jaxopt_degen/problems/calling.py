"""Call the functions that a user wrote, and say what is wrong with them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_degen.problems.held import is_data
from jaxopt_degen.problems.inputs import check_real
from jaxopt_degen.trees import PyTree


def call(function: Callable[..., PyTree], name: str, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Call a user's function on traced values, and check that its result is real numbers."""
    try:
        result = function(x, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise _passes_to_numpy(name) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value. Use jnp.where, jnp.maximum or jax.lax.cond in "
            "place of Python's if, max and min, and close over flags: those in args are traced."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a concrete number where it has a traced one. Use jax.numpy in place of "
            "math and float(), and close over sizes and counts: numbers in args are traced."
        ) from error
    except Exception as error:
        if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            raise _passes_to_numpy(name) from error  # As in `array[0] = x[0]`.
        shapes = jax.tree.map(lambda a: np.shape(a) if is_data(a) else a, (x, args))
        error.add_note(
            f"Raised by {name}(x, *args), with shapes x: {shapes[0]}, args: {shapes[1]}."
        )
        raise
    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a return statement?")
    check_real(result, f"The result of {name}")
    result = jax.tree.map(jnp.asarray, result)
    if any(leaf.dtype == bool for leaf in jax.tree.leaves(result)):
        raise TypeError(
            f"{name} returns booleans. Return the amount instead: x - 1 for x <= 1 or for x == 1."
        )
    return result


def _passes_to_numpy(name: str) -> TypeError:
    return TypeError(
        f"{name} passes a traced value to NumPy. Use jax.numpy in place of numpy, and "
        "jnp.asarray on a NumPy array before indexing it with a traced value."
    )


def check_function(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}(x, *args), not a {type(function).__name__}."
        )


def check_pairs(result: PyTree) -> tuple[PyTree, PyTree]:
    """What `pairs` returned, as `(u, v)`."""
    shapes = jax.tree.map(np.shape, result)
    if not isinstance(result, tuple | list) or len(result) != 2 or shapes[0] != shapes[1]:
        raise ValueError(
            f"pairs must return (u, v), two pytrees of the same shapes, but returns {shapes}. For "
            "several sets of pairs, return ((u1, u2), (v1, v2))."
        )
    return result[0], result[1]


def map_functions(apply: Callable[[Any, str], PyTree], functions: Any, name: str) -> PyTree:
    """`apply` to one constraint function and its name, to each of a pytree of them, or to None."""
    if functions is None or (isinstance(functions, list | tuple | dict) and not functions):
        return apply(None, name)
    return jax.tree.map_with_path(
        lambda path, f: apply(f, name + jax.tree_util.keystr(path)), functions, is_leaf=callable
    )
