"""Draws a scenario from a seed: its features, its program with the jobs, and its launches."""
