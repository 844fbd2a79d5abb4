"""The kinds of worker. Each is a `Crew`, which `_boss/core/crew.py` defines and explains."""
