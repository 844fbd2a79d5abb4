"""Gets what a rank has printed out of its buffers, before a result leaves or the rank ends."""

import ctypes
import os
import sys
import traceback
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from itertools import groupby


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


def ranks_in_words(ranks: Collection[int]) -> str:
    spans = []
    for _, entries in groupby(enumerate(sorted(ranks)), lambda entry: entry[1] - entry[0]):
        first, *others = (rank for _, rank in entries)
        spans.append(f"{first}-{others[-1]}" if others else str(first))
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(spans)}"


def rounded_count(count: int) -> str:
    """It takes six columns at most."""
    if count < 100_000:
        return f"{count:,}"
    return f"{count // 1000}k" if count < 10_000_000 else f"{count // 1_000_000}M"


def clipped(text: str, columns: int, keeps_the_end: bool = False) -> str:
    """The text on one line of a terminal, with nothing in it that the terminal would obey."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    if _columns_of(text) <= columns:
        return text
    text = text[-columns:] if keeps_the_end else text[:columns]
    while _columns_of(text) > columns - 3:
        text = text[1:] if keeps_the_end else text[:-1]
    return f"...{text}" if keeps_the_end else f"{text}..."


def padded(name: str, columns: int) -> str:
    """It fills exactly those columns, and the last one is blank."""
    name = clipped(name, columns - 1, keeps_the_end=True)
    return name + " " * (columns - _columns_of(name))


def _columns_of(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)
