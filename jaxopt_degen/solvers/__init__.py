"""The solvers, each an `init` and a `step` over a plain state, and the loop that drives them."""
