"""Run many solves at once."""
