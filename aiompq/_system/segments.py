"""Memory that the ranks of one host map read-only.

A segment is an anonymous file that others open through /proc. It has no name, so the kernel frees
it with its last user, however that user ends. MPI windows would rule out fault tolerance.
"""

from __future__ import annotations

import mmap
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

# A smaller value is not worth a file descriptor on every rank.
MAPPED_BYTES = 1024 * 1024
_ALIGNMENT = 64


class Segment:
    """A copy of some buffers."""

    def __init__(self, parts: Sequence[Any]) -> None:
        if not hasattr(os, "memfd_create"):
            raise OSError("this system has no anonymous files")
        views = [memoryview(part) for part in parts]
        self.sizes = tuple(view.nbytes for view in views)
        self.fd = os.memfd_create("aiompq-share")
        weakref.finalize(self, os.close, self.fd)
        self.address = os.getpid(), self.fd, os.fstat(self.fd).st_ino, self.sizes
        # A write reports a lack of memory; a store into a mapping would raise SIGBUS.
        for offset, view in zip(_offsets(self.sizes), views, strict=True):
            written = 0
            while written < view.nbytes:
                written += os.pwrite(self.fd, view[written:], offset + written)
        self.parts = _map(self.fd, self.sizes, mmap.ACCESS_READ)
        # Some networks register even a send buffer for writing, and fail on read-only pages.
        self.sendable_parts = _map(self.fd, self.sizes, mmap.ACCESS_WRITE)


class Segments:
    """Each call raises `OSError` if the memory cannot be had, or is gone or out of reach."""

    def create(self, parts: Sequence[Any]) -> Segment:
        return Segment(parts)

    def attach(self, pid: int, fd: int, inode: int, sizes: Sequence[int]) -> tuple[memoryview, ...]:
        """Map another process's segment."""
        path = f"/proc/{pid}/fd/{fd}"
        if os.stat(path).st_ino != inode:
            raise OSError("the segment has been released")
        with open(path, "rb") as file:
            return _map(file.fileno(), sizes, mmap.ACCESS_READ)

    def hold(self, pid: int, fd: int) -> int:
        """Keep another process's segment in being, under the descriptor that is returned."""
        return os.open(f"/proc/{pid}/fd/{fd}", os.O_RDONLY)

    def let_go(self, fd: int) -> None:
        os.close(fd)


def _offsets(sizes: Sequence[int]) -> Iterator[int]:
    offset = 0
    for size in sizes:
        yield offset
        offset += size + -size % _ALIGNMENT


def _map(fd: int, sizes: Sequence[int], access: int) -> tuple[memoryview, ...]:
    whole = memoryview(mmap.mmap(fd, 0, access=access))
    return tuple(whole[at : at + size] for at, size in zip(_offsets(sizes), sizes, strict=True))
