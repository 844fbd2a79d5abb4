"""How jobs are stopped, how a run ends, and what it then says."""
