"""Bifurcation diagrams of Δu + s u + u³ = 0 on a square or cube, with u = 0 on the boundary.

jobs.py holds everything that concerns aiompq. The other modules are numerics and output.
"""
