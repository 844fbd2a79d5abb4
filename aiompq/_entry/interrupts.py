"""Turns SIGINT and SIGTERM on rank 0 into an exception, at a moment when that is safe."""

from __future__ import annotations

import _thread
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from .._errors import AiompqError
from .._output import complain
from .._signals import handling, on_main_thread, unhandled_stop_signals

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SECONDS_BETWEEN_NUDGES = 0.25


class Interrupts:
    """An open boss picks the signal up at its next tick. If the program's own code keeps the loop
    from getting there, the signal is sent again and raised in that code."""

    def __init__(self) -> None:
        self.boss_is_open = False
        self._pending: int | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        with handling(unhandled_stop_signals() if on_main_thread() else [], self._on_signal):
            try:
                yield
            except AiompqError:
                self.check()  # a worker has reported the signal that reached this rank too
                raise
            except BaseException:
                self._pending = None  # the program is failing already
                raise
            self.check()

    def check(self, now: float = 0) -> None:
        number, self._pending = self._pending, None
        if number == signal.SIGINT:
            raise KeyboardInterrupt from None
        if number is not None:
            complain(f"stopped by {signal.Signals(number).name}")
            raise SystemExit(128 + number) from None

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        first, self._pending = self._pending is None, number
        if not (first and self.boss_is_open) and not _in_library(frame):
            self.check()
        if first:
            _thread.start_new_thread(self._nudge, ())  # `threading` takes locks

    def _nudge(self) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_NUDGES)
            if (number := self._pending) is None:
                return
            signal.pthread_kill(threading.main_thread().ident or 0, number)


def _in_library(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_code.co_filename.startswith(_PACKAGE)
