"""Interrupts a job, but never the library's own code."""

from __future__ import annotations

import math
import signal
from types import FrameType

from .._system import system

# Ignored by default, so one that arrives late is harmless. Batch systems use SIGUSR1 and SIGUSR2.
INTERRUPT_SIGNAL = signal.SIGURG


class Interrupter:
    """The job's thread sets `armed` around users' code, and an exception lands only there.

    One that finds it unarmed stays `pending`, and the helper thread delivers it again. So does
    one that finds the job in an import, for a while: half an import can leave a module unusable
    for every later job of this worker, as it does numpy.
    """

    def __init__(self) -> None:
        self.thread = system.threads.ident()
        self.armed = False
        self.pending: type[BaseException] | None = None
        self.in_flight = False  # an exception has been set off, and may not have landed yet
        self._imports_spared_until = -math.inf

    def interrupt(self, exception: type[BaseException], seconds_for_imports: float) -> None:
        self._imports_spared_until = system.clock.now() + seconds_for_imports
        self.pending = exception
        self.deliver()

    def _has_to_wait(self, frame: FrameType | None) -> bool:
        return _is_importing(frame) and system.clock.now() < self._imports_spared_until

    def deliver(self) -> None:
        raise NotImplementedError

    def let_it_land(self) -> None:
        """Python raises a thread's pending exception as it enters a function, such as this one."""


class SignalInterrupter(Interrupter):
    """For the main thread. A signal also cuts short a sleep or a blocking read."""

    def deliver(self) -> None:
        if self.pending is not None:
            system.signals.send_to_thread(self.thread, INTERRUPT_SIGNAL)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        exception = self.pending
        if self.armed and exception is not None and not self._has_to_wait(frame):
            self.pending = None
            raise exception


class ThreadInterrupter(Interrupter):
    """For other threads, which notice only when they next run Python code."""

    def deliver(self) -> None:
        exception = self.pending
        if exception is None or self._has_to_wait(system.threads.frame_of(self.thread)):
            return
        raise_it = system.threads.prepare_raise(self.thread, exception)
        # No call lies between the test and the raise, so no other thread runs between them.
        if self.armed and self.pending is exception:
            self.pending, self.in_flight = None, True
            raise_it()


def _is_importing(frame: FrameType | None) -> bool:
    """Frames outside the job do not count, because a whole run may be part of an import."""
    while frame is not None and frame.f_code.co_qualname != "Runner.run":
        if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
            return True
        frame = frame.f_back
    return False
