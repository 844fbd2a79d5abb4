"""Gets what a rank has printed out of its buffers, before a result leaves or the rank ends."""

import os
import sys
from contextlib import suppress


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105  (on the path of every batch, where suppress is slow)
            stream.flush()
        except (AttributeError, OSError, RuntimeError, ValueError):
            pass


def complain(text: str) -> None:
    """Write a last message, after whatever the program has printed."""
    flush_output()
    with suppress(OSError):
        os.write(2, f"aiompq: {text}\n".encode())
