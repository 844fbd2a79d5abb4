"""The parts of `examples/tsp.py` that have nothing to do with running in parallel."""
