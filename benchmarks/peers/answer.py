"""What a peer returns."""

from typing import NamedTuple

from jax.typing import ArrayLike

from benchmarks.judge import Multipliers


class Answer(NamedTuple):
    """The fields of `jd.Solution` that the benchmarks read, for one problem or for a batch.

    `iterations` is None where the peer does not report it.
    """

    x: ArrayLike
    multipliers: Multipliers
    success: ArrayLike
    iterations: ArrayLike | None


class Timed(NamedTuple):
    """An answer, with the peer's own seconds apart from those of its callbacks."""

    answer: Answer
    seconds: float
    callback_seconds: float
