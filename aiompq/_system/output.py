"""Gets what a rank has printed out of its buffers, before a result leaves or the rank ends."""

import ctypes
import os
import sys
import traceback
from contextlib import suppress


class Output:
    def flush(self) -> None:
        for stream in (sys.stdout, sys.stderr):
            try:  # noqa: SIM105  (on the path of every batch, where suppress is slow)
                stream.flush()
            except (AttributeError, OSError, RuntimeError, ValueError):
                pass

    def complain(self, text: str) -> None:
        """Write a last message, after whatever the program has printed."""
        self.flush()
        with suppress(OSError):
            os.write(2, f"aiompq: {text}\n".encode())

    def show_exception(self, error: BaseException) -> None:
        traceback.print_exception(error)

    def write_whole_lines(self) -> None:
        """Output to a pipe or a file is held back in blocks, which a crash would lose."""
        with suppress(AttributeError, OSError, ValueError):
            sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        if sys.platform == "linux":
            # Solvers that are written in C need the same.
            libc = ctypes.CDLL(None)
            line_buffered = 1
            stream = ctypes.c_void_p.in_dll(libc, "stdout")
            libc.fflush(stream)
            if not os.environ.get("PYTHONUNBUFFERED"):
                libc.setvbuf(stream, None, line_buffered, ctypes.c_size_t(0))


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
