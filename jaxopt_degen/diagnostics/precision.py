"""What the report counts as zero. Every quantity here is relative, and so free of scales."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Precision:
    """The thresholds for a problem whose functions are computed with machine precision `eps`."""

    eps: float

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
