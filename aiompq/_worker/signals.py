"""SIGINT and SIGTERM on a worker. It reports them, and rank 0 decides what they mean.

A batch system signals every rank, also when the program on rank 0 has a handler that lets its work
finish. Until the worker knows, its job goes on, but it starts no other.
"""

from __future__ import annotations

import math
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from .._protocol.messages import SignalHeard, Signalled, SignalsHandled
from .._system import system
from .._system.handlers import STOP_SIGNALS, handling, unhandled_stop_signals
from .runner import Runner


class StopSignals:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.number: int | None = None  # one that the program does not handle
        self.since = math.inf  # when it came, until the boss has answered
        self._handled_on_boss: frozenset[int] = frozenset()
        self._own_handlers: dict[int, Any] = {}
        self._arrivals: Callable[[], bytes] = _no_arrivals
        runner.link.handlers[SignalsHandled] = self._on_handled
        runner.link.handlers[SignalHeard] = lambda message: self.answered()

    @contextmanager
    def catching(self) -> Iterator[None]:
        caught: list[int] = [
            n for n in STOP_SIGNALS if system.signals.handler(n) not in (signal.SIG_IGN, None)
        ]
        self._own_handlers = {
            n: system.signals.handler(n) for n in caught if n not in unhandled_stop_signals()
        }
        with handling(caught, self._on_signal), system.signals.arrivals() as arrivals:
            self._arrivals = arrivals
            try:
                yield
            finally:
                self._arrivals = _no_arrivals

    def check(self) -> None:
        """Python's handler has to wait for a job that is in C code, but this hears at once."""
        for number in set(self._arrivals()).intersection(STOP_SIGNALS):
            if system.signals.handler(number) == self._on_signal:
                self._report(number)
            else:  # a job has set a handler of its own, and may return early
                self._runner.report.notes.append(Signalled(number, None, handled=True))

    @property
    def heard(self) -> bool:
        """Whether the boss has answered a signal by stopping the run."""
        return self.number is not None and self.since == math.inf

    def answered(self) -> None:
        self.since, self._runner.on_hold = math.inf, False

    def forget(self) -> None:
        self.number = None
        self.answered()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._arrivals()  # so that `check` does not report it again
        self._report(number)
        if number in self._own_handlers:
            self._own_handlers[number](number, frame)

    def _report(self, number: int) -> None:
        """Needs no lock. As a note, the report overtakes the result of the running job."""
        runner = self._runner
        handled = number in self._own_handlers or number in self._handled_on_boss
        if not handled and self.number is None:
            self.number, self.since, runner.on_hold = number, system.clock.now(), True
        runner.report.notes.append(Signalled(number, runner.doing(), handled))
        runner.due = True

    def _on_handled(self, message: SignalsHandled) -> None:
        self._handled_on_boss = message.numbers
        if self.number in message.numbers:
            self.forget()


def _no_arrivals() -> bytes:
    return b""
