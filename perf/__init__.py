"""Benchmarks. Run them from the project's root: `python -m perf.NAME`."""
