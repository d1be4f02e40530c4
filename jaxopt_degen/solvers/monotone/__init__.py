"""Safe and fast path following for monotone problems."""

from jaxopt_degen.solvers.monotone.lcp import LCPPathFollowing
from jaxopt_degen.solvers.monotone.vi import VIPathFollowing

__all__ = ["LCPPathFollowing", "VIPathFollowing"]
