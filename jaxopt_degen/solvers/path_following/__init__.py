"""Safe and fast path following for monotone problems."""

from jaxopt_degen.solvers.path_following.lcp import LCPPathFollowing
from jaxopt_degen.solvers.path_following.vi import VIPathFollowing

__all__ = ["LCPPathFollowing", "VIPathFollowing"]
