"""Reads a text file as people save it, with any editor on any system."""

import codecs
from pathlib import Path

# The marks of UTF-32 come first, because one of them begins as one of UTF-16 does.
_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def numbered_lines(path: str) -> list[tuple[int, str]]:
    """Each with its number in the file. Blank ones and those that begin with # are left out."""
    text = _decode(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined by `cat` have a byte-order mark at the start of each part.
    lines = (line.lstrip("\ufeff").strip() for line in text.split("\n"))
    return [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("#")]


def _decode(data: bytes) -> str:
    for mark, encoding in _BY_MARK.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:
        # This is UTF-16 with no mark, in which the high byte of every ASCII character is zero.
        return data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
    # Bytes of an older encoding are kept as they are, because they may be a part of a file's name.
    return data.decode("utf-8", errors="surrogateescape")
