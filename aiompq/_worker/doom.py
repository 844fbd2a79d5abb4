"""What ends a run from a worker's side: a signal, a dead boss, or a fault in the library."""

from __future__ import annotations

import ctypes
import math
import os
import signal
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import NoReturn

from .._options import Options
from .._output import complain
from .._signals import handling, unhandled_stop_signals
from .._transport.base import Transport

# The boss acts first. A worker aborts only if the run has still not ended.
_EXTRA_GRACE = 2.0


class Doom:
    """Needs no lock, so it works while the job's thread is stuck."""

    def __init__(self, transport: Transport, place: str) -> None:
        self._transport = transport
        self._place = place
        self.grace = Options().grace
        self.reason: str | None = None
        self.status = 0
        self._abort_at = math.inf
        self._wakeup_fd: int | None = None
        self._signals: set[int] = set()

    def set(self, reason: str, status: int) -> None:
        if self.reason is None:
            self.reason, self.status = reason, status

    def check(self, now: float) -> None:
        # Python's handler has to wait for a job that is in C code, but this pipe hears at once.
        if self._wakeup_fd is not None:
            with suppress(BlockingIOError):
                for number in self._signals.intersection(os.read(self._wakeup_fd, 512)):
                    self._on_signal(number, None)
        if self.reason is not None:
            self._abort_at = min(self._abort_at, now + self.grace + _EXTRA_GRACE)
            if now > self._abort_at:
                complain(f"{self._place} {self.reason}, and aborts the run")
                self._transport.abort(self.status)

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        self._signals.update(unhandled_stop_signals())
        with handling(self._signals, self._on_signal), ExitStack() as stack:
            self._wakeup_fd, write_end = os.pipe()
            for fd in (self._wakeup_fd, write_end):
                os.set_blocking(fd, False)
                stack.callback(os.close, fd)
            previous = signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
            stack.callback(signal.set_wakeup_fd, previous)
            yield

    @contextmanager
    def exits_as_deaths(self) -> Iterator[None]:
        """Under ULFM, Open MPI reports a rank that a signal has ended, but not one that exits with
        an error, as Fortran's STOP does. The run would wait for that rank for ever."""
        fatal, plain_exit, pid, libc = signal.SIGRTMAX, os._exit, os.getpid(), ctypes.CDLL(None)

        def exit_by_signal(status: int) -> NoReturn:
            if os.getpid() == pid:
                signal.raise_signal(fatal)
            plain_exit(status)

        signal.signal(fatal, signal.SIG_DFL)
        libc["__cxa_atexit"](libc["raise"], ctypes.c_void_p(fatal), None)
        os._exit = exit_by_signal
        try:
            yield
        finally:
            os._exit = plain_exit
            signal.signal(fatal, signal.SIG_IGN)  # the C hook cannot be removed

    @contextmanager
    def on_crash(self) -> Iterator[None]:
        """If the library itself fails, the boss must not be left waiting for this worker."""
        try:
            yield
        except BaseException:
            complain(f"{self._place} cannot go on:\n{traceback.format_exc()}")
            self._transport.abort(1)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.set(f"received {signal.Signals(number).name}", 128 + number)
