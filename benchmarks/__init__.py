"""Benchmarks of jaxopt_degen. Each command runs as `python -m benchmarks.NAME`."""
