"""The `aiompq` command."""
