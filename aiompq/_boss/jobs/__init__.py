"""How a program's jobs get into a group, and how their results get back to it."""
