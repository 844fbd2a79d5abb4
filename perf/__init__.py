"""Benchmarks and long random tests. Run them from the project's root: `python -m perf.NAME`."""
