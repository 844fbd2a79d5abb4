"""Ends the programs that a job has started, and no others.

`descendants.py` finds them. It needs psutil, so it is imported only when there is a job to end.
"""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

# A worker's programs inherit this, so that they are still known when their parent has gone.
MARK = "AIOMPQ_STARTED_BY"

# Linux keeps a process's start in hundredths of a second, so the pid has to break ties.
Moment = tuple[float, int]


class Programs:
    @contextmanager
    def marking(self) -> Iterator[None]:
        os.environ[MARK] = str(os.getpid())
        try:
            yield
        finally:
            os.environ.pop(MARK, None)

    def present_moment(self) -> Moment:
        if sys.platform != "linux":
            return time.time(), 0
        newest_pid = int(os.pread(_load_average(), 128, 0).split()[-1])
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // _tick_nanoseconds(), newest_pid

    def ending(self, since: Moment, thread: int | None) -> AbstractContextManager[None]:
        """They are frozen during the block, so that none can start another or wake the job early.

        `thread` is the job's native id, if other threads of this process belong to others.
        """
        from . import descendants

        return descendants.ending(since, thread)


@functools.cache
def _load_average() -> int:
    return os.open("/proc/loadavg", os.O_RDONLY)


@functools.cache
def _tick_nanoseconds() -> int:
    return 10**9 // os.sysconf("SC_CLK_TCK")
