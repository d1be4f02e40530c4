"""The two path-following solvers of monotone problems, and what makes them global."""
