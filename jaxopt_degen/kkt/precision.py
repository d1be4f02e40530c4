"""What counts as zero. Every quantity here is relative, and so free of scales."""

import dataclasses

# A slope s vanishes nearby if s^2 is below this many times the curvature times the row's value, as
# in Kantorovich's theorem. The ratio is 2 for x^2 and 1.5 for x^3.
KANTOROVICH = 10.0

# The distance to the solution is taken to be at most this many times the error.
ERROR_BOUND = 10.0

# A result within this many roundoffs of its terms counts as 0: that of a few operations, of a sum,
# and of a linear solve.
FEW_ROUNDOFFS, SUM_ROUNDOFFS, SOLVE_ROUNDOFFS = 4.0, 10.0, 100.0


@dataclasses.dataclass(frozen=True)
class Precision:
    """The thresholds for a problem whose functions are computed with machine precision `eps`."""

    eps: float

    @property
    def roundoff(self) -> float:
        """A residual this small is what the evaluation of a function leaves."""
        return self.eps**0.75

    @property
    def zero(self) -> float:
        """A singular value or a curvature this small is the roundoff of a long computation."""
        return self.eps ** (2 / 3)

    @property
    def touching(self) -> float:
        """A slack or a multiplier this small is 0. It is roundoff times a condition number."""
        return self.eps**0.6

    @property
    def clear(self) -> float:
        """From here up nothing is in doubt: even its square keeps half of the digits."""
        return self.eps**0.25
