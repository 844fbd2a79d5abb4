"""Finds and ends the programs that a job or a worker process has started.

A program is the job's if its oldest ancestor that belongs to this worker is younger than the job.
So a server that an earlier job has left in `worker.state` is spared, with all that it starts.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from .programs import MARK, Moment

_CHILDREN_OF_A_THREAD = "/proc/self/task/{}/children"


@contextmanager
def ending(since: Moment, thread: int | None) -> Iterator[None]:
    frozen: set[Any] = set()
    while found := _programs(since, thread) - frozen:
        for process in found:
            with suppress(psutil.Error):
                process.suspend()
        frozen |= found
    try:
        yield
    finally:
        _kill(frozen)


def end_those_with(variable: str, value: str) -> None:
    """They have been started with this in their environment, or forked from one that was."""
    _kill(_those_with(variable, value))


def _kill(processes: set[Any]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _those_with(variable: str, value: str) -> set[Any]:
    found = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(variable) == value:
                found.add(process)
    return found


def _programs(since: Moment, thread: int | None) -> set[Any]:
    own = psutil.Process()
    if thread is None:
        ours = {*own.children(recursive=True), *_those_with(MARK, str(own.pid))} - {own}
    else:
        ours = _children_of_thread(thread, since)
    found = set()
    for process in ours:
        with suppress(psutil.Error, OSError):
            oldest = process.parent() not in ours
            if oldest and _start_of(process) > since and not _serves_python(process):
                found |= {process, *process.children(recursive=True)}
    return found


def _children_of_thread(thread: int, since: Moment) -> set[Any]:
    children = psutil.Process().children()
    try:
        pids = Path(_CHILDREN_OF_A_THREAD.format(thread)).read_text().split()
    except OSError:
        with suppress(psutil.Error, OSError, RuntimeWarning):
            if any(_start_of(child) > since for child in children):
                warnings.warn(
                    "a job has timed out, and its programs are not killed: this system does not "
                    "tell which thread has started a program. Use processes=True.",
                    RuntimeWarning,
                    stacklevel=1,
                )
        return set()
    return {child for child in children if str(child.pid) in pids}


def _start_of(process: Any) -> Moment:
    if sys.platform != "linux":
        return process.create_time(), process.pid
    fields = Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()
    return int(fields[19]), process.pid


def _serves_python(process: Any) -> bool:
    """multiprocessing starts this helper for the first job that needs it, and keeps it."""
    return any("resource_tracker import main" in word for word in process.cmdline())
