"""How a run ends early, and what it then says."""
