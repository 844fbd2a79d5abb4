"""Interrupts a job, but never the library's own code."""

from __future__ import annotations

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ..._protocol.exceptions import frames_of_the_job
from ..._system import system

# It is ignored by default, so one that arrives late is harmless. Batch systems use SIGUSR1 and 2.
INTERRUPT_SIGNAL = signal.SIGURG


class Interrupter:
    """The runner sets `armed` around users' code, and an exception lands only there.

    It assigns that directly, because the exception could land at the start of any call.

    An exception that finds it unarmed stays pending, and the helper thread delivers it again. So
    does one that finds the job in an import, for a while: half an import can leave a module
    unusable for every later job of this worker, as it does numpy.
    """

    def __init__(self) -> None:
        self.thread = system.threads.ident()
        self.armed = False
        self._pending: type[BaseException] | None = None
        self.in_flight = False  # An exception has been set off, and may not have landed yet.
        self._imports_spared_until = -math.inf

    def interrupt(self, exception: type[BaseException], seconds_for_imports: float) -> None:
        self._imports_spared_until = system.clock.now() + seconds_for_imports
        self._pending = exception
        self.deliver()

    def call_off(self) -> None:
        self._pending = None

    def note_landed(self) -> None:
        self.in_flight = False

    @contextmanager
    def disarmed(self) -> Iterator[None]:
        was_armed = self.armed
        self.armed = False
        try:
            yield
        finally:
            self.armed = was_armed

    def _has_to_wait(self, frame: FrameType | None) -> bool:
        return _is_importing(frame) and system.clock.now() < self._imports_spared_until

    def deliver(self) -> None:
        raise NotImplementedError

    def let_it_land(self) -> None:
        """Python raises a thread's pending exception as it enters a function, such as this one."""


class SignalInterrupter(Interrupter):
    """It is for the main thread. A signal also cuts short a sleep or a blocking read."""

    def deliver(self) -> None:
        if self._pending is not None:
            system.signals.send_to_thread(self.thread, INTERRUPT_SIGNAL)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        exception = self._pending
        if self.armed and exception is not None and not self._has_to_wait(frame):
            self._pending = None
            raise exception


class ThreadInterrupter(Interrupter):
    """It is for other threads, which notice only when they next run Python code."""

    def deliver(self) -> None:
        exception = self._pending
        if exception is None or self._has_to_wait(system.threads.frame_of(self.thread)):
            return
        raise_it = system.threads.prepare_raise(self.thread, exception)
        # No call lies between the test and the raise, so no other thread runs between them.
        if self.armed and self._pending is exception:
            self._pending = None
            self.in_flight = True
            raise_it()


def _is_importing(frame: FrameType | None) -> bool:
    """Frames outside the job do not count, because a whole run may be part of an import."""
    files = (each.f_code.co_filename for each in frames_of_the_job(frame))
    return "<frozen importlib._bootstrap>" in files
