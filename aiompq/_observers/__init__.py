"""Watch a run without steering it."""
