"""Finds and ends the programs that a job has started, and no others.

A program is the job's if its oldest ancestor that belongs to this worker is younger than the job.
So a server that an earlier job has left in `worker.state` is spared, with all that it starts.
"""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

# Inherited by a worker's programs, so that they are still known when their parent has gone.
_MARK = "AIOMPQ_STARTED_BY"

# Linux keeps a process's start in hundredths of a second, so the pid has to break ties.
Moment = tuple[float, int]


class Programs:
    @contextmanager
    def marking(self) -> Iterator[None]:
        os.environ[_MARK] = str(os.getpid())
        try:
            yield
        finally:
            os.environ.pop(_MARK, None)

    def present_moment(self) -> Moment:
        if sys.platform != "linux":
            return time.time(), 0
        newest_pid = int(os.pread(_load_average(), 128, 0).split()[-1])
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // _tick_nanoseconds(), newest_pid

    @contextmanager
    def ending(self, since: Moment, thread: int | None) -> Iterator[None]:
        """They are frozen during the block, so that none can start another or wake the job early.

        `thread` is the job's native id, if other threads of this process belong to others.
        """
        frozen: set[Any] = set()
        while found := _programs(since, thread) - frozen:
            for process in found:
                with suppress(psutil.Error):
                    process.suspend()
            frozen |= found
        try:
            yield
        finally:
            for process in frozen:
                with suppress(psutil.Error):
                    process.kill()

    def end_those_of(self, pid: int) -> None:
        """Those that a worker process has left behind at its death."""
        for process in _marked_by(pid):
            with suppress(psutil.Error):
                process.kill()


def _marked_by(pid: int) -> Iterator[Any]:
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != pid and process.environ().get(_MARK) == str(pid):
                yield process


def _programs(since: Moment, thread: int | None) -> set[Any]:
    own = psutil.Process()
    if thread is None:
        ours = {*own.children(recursive=True), *_marked_by(own.pid)}
    else:
        pids = []
        with suppress(OSError):
            pids = Path(f"/proc/self/task/{thread}/children").read_text().split()
        ours = {child for child in own.children() if str(child.pid) in pids}
    found = set()
    for process in ours:
        with suppress(psutil.Error, OSError):
            oldest = process.parent() not in ours
            if oldest and _start_of(process) > since and not _serves_python(process):
                found |= {process, *process.children(recursive=True)}
    return found


def _start_of(process: Any) -> Moment:
    if sys.platform != "linux":
        return process.create_time(), process.pid
    fields = Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()
    return int(fields[19]), process.pid


def _serves_python(process: Any) -> bool:
    """multiprocessing starts this helper for the first job that needs it, and keeps it."""
    return any("resource_tracker import main" in word for word in process.cmdline())


@functools.cache
def _load_average() -> int:
    return os.open("/proc/loadavg", os.O_RDONLY)


@functools.cache
def _tick_nanoseconds() -> int:
    return 10**9 // os.sysconf("SC_CLK_TCK")
