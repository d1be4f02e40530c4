"""What the compiler knows about the machine's instructions, which are in instructions.h."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# The cells of the constants in identities such as 1 * x = x. ZERO is also the integer 0, and false.
ZERO, ONE, TRUE, NEGATIVE_ZERO = range(4)

# A 0 that the user wrote in a product. No identity applies to it, so times NaN it is NaN.
WRITTEN_ZERO = 4

# The most operands that an instruction has.
OPERANDS = 3


class Declined(Exception):
    """The machine cannot run this function, or XLA would run it better. The message says why."""


@dataclasses.dataclass(frozen=True)
class Map:
    """An instruction that is applied entry by entry.

    Attributes:
        evaluate: The same in NumPy, for constants.
        on_integers: Whether its operands are integers or truths.
        neutral: The constant that leaves the other operand as it is.
        absorbing: The constant that is the result whatever the other operand is.
        commutes: If not, `neutral` is so as the second operand and `absorbing` as the first.
    """

    evaluate: Callable[..., Any] | None
    on_integers: bool = False
    neutral: int | None = None
    absorbing: int | None = None
    commutes: bool = True


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b == 0, -1, (a - np.fmod(a, b)) // b)


def _quotient_unsigned(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    unsigned = np.dtype(f"u{a.dtype.itemsize}")
    return np.where(b == 0, -1, (a.view(unsigned) // b.view(unsigned)).view(a.dtype))


def _truncated(a: np.ndarray) -> np.ndarray:
    """As in XLA, what is too large saturates and NaN is 0."""
    limits = np.iinfo(f"i{a.dtype.itemsize}")
    within = np.where(np.abs(a) < -float(limits.min), a, 0).astype(limits.dtype)
    return np.select([a >= -float(limits.min), a <= limits.min], [limits.max, limits.min], within)


MAPS = {
    "copy": Map(None),
    "negate": Map(np.negative),
    "magnitude": Map(np.abs),
    "root": Map(np.sqrt),
    "add": Map(np.add, neutral=ZERO),
    "subtract": Map(np.subtract, neutral=ZERO, commutes=False),
    # Dropping products with 0 is what removes the zeros from Jacobians and Hessians.
    "multiply": Map(np.multiply, neutral=ONE, absorbing=ZERO),
    "divide": Map(np.divide, neutral=ONE, absorbing=ZERO, commutes=False),
    "maximum": Map(np.maximum),
    "minimum": Map(np.minimum),
    "less": Map(np.less),
    "at_most": Map(np.less_equal),
    "equal": Map(np.equal),
    "to_float": Map(lambda a: a.astype(float), True),
    "both": Map(np.bitwise_and, True, neutral=TRUE, absorbing=ZERO),
    "either": Map(np.bitwise_or, True, neutral=ZERO, absorbing=TRUE),
    "differ": Map(np.bitwise_xor, True, neutral=ZERO),
    "shift_left": Map(np.left_shift, True),
    "shift_right": Map(np.right_shift, True),
    "add_integers": Map(np.add, True, neutral=ZERO),
    "subtract_integers": Map(np.subtract, True, neutral=ZERO, commutes=False),
    "multiply_integers": Map(np.multiply, True, absorbing=ZERO),
    "less_integers": Map(np.less, True),
    "equal_integers": Map(np.equal, True),
    "select": Map(None),
    "product_plus": Map(None),
    "product_minus": Map(None),
    "minus_product": Map(None),
    "pow": Map(np.power),
    "atan2": Map(np.arctan2),
    "fmod": Map(np.fmod),
    "to_single": Map(lambda a: a.astype(np.float32)),
    "to_integer": Map(_truncated),
    "maximum_integers": Map(np.maximum, True),
    "quotient": Map(_quotient, True),
    "quotient_unsigned": Map(_quotient_unsigned, True),
}

# Functions of the C library that have the name of their primitive.
_FUNCTION_NAMES = """
    exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh cbrt erf
    erfc floor ceil
"""
FUNCTIONS = tuple(_FUNCTION_NAMES.split())
MAPS |= {name: Map(getattr(np, name, None)) for name in FUNCTIONS}

# For each instruction that is applied to runs of entries: the map that joins two entries, and the
# result for none if there is one.
FOLDS: dict[str, tuple[str, Any]] = {
    "sum": ("add", 0.0),
    "dot": ("add", 0.0),
    "product": ("multiply", 1.0),
    "largest": ("maximum", -np.inf),
    "norm": ("maximum", 0.0),
    "least": ("minimum", np.inf),
    "all": ("both", True),
    "any": ("either", False),
    "sum_integers": ("add_integers", 0),
    "largest_integer": ("maximum_integers", None),
}
