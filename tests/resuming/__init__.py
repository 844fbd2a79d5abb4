"""Stops seeded programs at random points, resumes them, and compares with the unbroken run."""
