"""Other projects' own tests of what aiompq replaces, run from where they are installed."""
