"""What ends a run from a worker's side: a boss that is dead or deaf, or a fault in the library."""

from __future__ import annotations

import ctypes
import math
import os
import signal
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from .._output import complain
from .._transport.base import Transport


class Aborter:
    """Needs no lock, so it works while the job's thread is stuck."""

    def __init__(self, transport: Transport, place: str) -> None:
        self._transport = transport
        self._place = place
        self.reason: str | None = None
        self.status = 0
        self._abort_at = math.inf

    def set(self, reason: str, status: int, abort_at: float) -> None:
        if self.reason is None:
            self.reason, self.status, self._abort_at = reason, status, abort_at

    def check(self, now: float) -> None:
        if now > self._abort_at:
            complain(f"{self._place} {self.reason}, and aborts the run")
            self._transport.abort(self.status)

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
