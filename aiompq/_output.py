"""Gets what a rank has printed out of its buffers, before a result leaves or the rank ends."""

import ctypes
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


def write_whole_lines() -> None:
    """Output to a pipe or a file is held back in blocks, which a crash would lose."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if sys.platform == "linux":  # the same for solvers that are written in C
        libc, line_buffered = ctypes.CDLL(None), 1
        stream = ctypes.c_void_p.in_dll(libc, "stdout")
        libc.fflush(stream)
        if not os.environ.get("PYTHONUNBUFFERED"):
            libc.setvbuf(stream, None, line_buffered, ctypes.c_size_t(0))


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
