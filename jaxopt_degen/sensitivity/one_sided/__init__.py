"""One-sided derivatives at a kink, which are found by further solves."""
