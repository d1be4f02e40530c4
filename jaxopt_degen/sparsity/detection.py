"""The pattern of a linear function, as asdex reads it from the program and not from any values."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.sparsity.linear_part import LinearPart

# asdex takes about a microsecond for each entry that it visits, and 60 bytes for each entry of a
# pattern. These limits keep it within a minute and a few gigabytes.
_MOST_WORK = 5e7
_MOST_ENTRIES = 5e6

# On a dense function its time is cubic, so beyond this many columns a few are tried first.
_UNSAMPLED_COLUMNS = 300
_SAMPLES = 16


class Undetected(Exception):
    """There is no useful pattern, for the reason given."""


def detect(function: LinearPart, dtype: np.dtype, densest: float) -> Pattern:
    """The pattern, unless a sample shows more than the share `densest` of it to be filled."""
    height, width = function.shape
    if function.is_zero:
        return Pattern((height, width), [], [])
    if function.work > _MOST_WORK:
        raise Undetected("the functions are too long to follow entry by entry")
    if width > _UNSAMPLED_COLUMNS:
        # The longest is left out, since one dense column does no harm.
        entries = width * np.sort(_sample(function, dtype).transpose().lengths)[:-1].mean()
        if entries > min(_MOST_ENTRIES, max(densest * height, _SAMPLES) * width):
            raise Undetected(f"a derivative has about {entries:.2g} nonzero entries")
    return _pattern(function, width, dtype)


def _sample(function: LinearPart, dtype: np.dtype) -> Pattern:
    """The pattern of a few columns."""
    width = function.shape[1]
    chosen = np.sort(np.random.default_rng(0).choice(width, _SAMPLES, replace=False))
    gaps = np.diff(chosen, prepend=-1, append=width) - 1

    def restricted(few: Array, opaque: Array) -> Array:
        pairs = ((few[k : k + 1], np.zeros(gap, dtype)) for k, gap in enumerate(gaps[1:]))
        pieces = [np.zeros(gaps[0], dtype), *itertools.chain.from_iterable(pairs)]
        return function(jnp.concatenate(pieces), opaque)

    return _pattern(restricted, _SAMPLES, dtype)


def _pattern(function: Callable[[Array, Array], Array], width: int, dtype: np.dtype) -> Pattern:
    import asdex

    try:
        found = asdex.jacobian_sparsity(function, np.zeros(width, dtype), np.zeros((), dtype))
    except Exception as error:  # It raises errors of many types on what it does not support.
        sentence = str(error).partition(". ")[0]
        raise Undetected(f"asdex cannot follow the functions ({sentence})") from error
    return Pattern(found.shape, found.rows, found.cols)
