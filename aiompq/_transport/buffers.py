"""Memory to receive into."""

from __future__ import annotations

import mmap
import weakref
from collections import deque
from contextlib import suppress

_LARGE_BYTES = 4 * 1024 * 1024
_LARGEST_KEPT_BYTES = 128 * 1024 * 1024
_KEPT = 2


class BufferPool:
    """Reuses large buffers that nothing refers to any more.

    The kernel zeroes fresh pages, which costs about as much as the transfer itself.
    """

    def __init__(self) -> None:
        self._free: deque[mmap.mmap] = deque(maxlen=_KEPT)

    def take(self, size: int) -> memoryview:
        if size < _LARGE_BYTES:
            return memoryview(bytearray(size))
        # It is imported late, so that a rank which sees no large data starts sooner.
        import numpy as np

        mapping = self._reuse(size) or _map(size)
        array = np.frombuffer(mapping, np.uint8)
        if size <= _LARGEST_KEPT_BYTES:
            weakref.finalize(array, self._free.append, mapping).atexit = False
        return array.data

    def _reuse(self, size: int) -> mmap.mmap | None:
        for _ in range(len(self._free)):
            mapping = self._free.popleft()
            if len(mapping) == size:
                return mapping
            self._free.append(mapping)
        return None


def _map(size: int) -> mmap.mmap:
    mapping = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping
