"""Decides what runs where. Synchronous, with no I/O, no clock and no pickles."""
