"""The safeguards that the solvers of nonlinear and of monotone problems share."""
