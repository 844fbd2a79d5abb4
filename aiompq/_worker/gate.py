"""Interrupts a job, but never the library's own code."""

from __future__ import annotations

import ctypes
import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType

# Ignored by default, so one that arrives late is harmless. Batch systems use SIGUSR1 and SIGUSR2.
INTERRUPT_SIGNAL = signal.SIGURG


class Gate:
    """The job's thread sets `armed` around users' code, and an exception lands only there.

    One that finds the gate unarmed stays `pending`, and the helper thread delivers it again.
    """

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.armed = False
        self.pending: type[BaseException] | None = None
        # Set while an exception may be on its way, which `retract` then calls back.
        self.retract: Callable[[], object] | None = None

    def interrupt(self, exception: type[BaseException]) -> None:
        self.pending = exception
        self.deliver()

    def deliver(self) -> None:
        raise NotImplementedError


class SignalGate(Gate):
    """For the main thread. A signal also cuts short a sleep or a blocking read."""

    def deliver(self) -> None:
        if self.pending is not None:
            signal.pthread_kill(self.thread, INTERRUPT_SIGNAL)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.armed and (exception := self.pending) is not None:
            self.pending = None
            raise exception


class ThreadGate(Gate):
    """For other threads, which notice only when they next run Python code."""

    def deliver(self) -> None:
        exception = self.pending
        if exception is None:
            return
        raise_in = partial(ctypes.pythonapi.PyThreadState_SetAsyncExc, ctypes.c_ulong(self.thread))
        argument, retract = ctypes.py_object(exception), partial(raise_in, None)
        # No call lies between the test and the raise, so no other thread runs between them.
        if self.armed and self.pending is exception:
            self.pending, self.retract = None, retract
            raise_in(argument)
