"""Catches SIGINT and SIGTERM on rank 0, and knows whether the program handles them itself."""

from __future__ import annotations

import math
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ..._errors import AiompqError
from ..._system import system
from ..._system.handlers import STOP_SIGNALS, handling, unhandled_stop_signals
from ..._system.lookout import Lookout

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# `timeout` and some launchers send one signal twice: to the process, and to its group.
_ECHO_SECONDS = 0.1
# How long the program's own code may keep the event loop after a signal.
_BLOCKED_LOOP_SECONDS = 2.0
_SECONDS_BETWEEN_NUDGES = 0.25
# A program may take its handler down as soon as it has run, before the workers' reports arrive.
_HANDLER_MEMORY_SECONDS = 2.0


class Interrupts:
    """A boss on the main thread takes a signal at its next poll, and cancels the program's block.

    With no such boss, or if the program's own code keeps the loop from getting there, the signal
    becomes an exception in that code. It is never raised inside the library: it is sent again.
    """

    def __init__(self) -> None:
        self.received: int | None = None  # the signal that the run is stopping for
        self.raised = False  # it has become an exception in the program's code
        self.news = False  # for the boss to look at
        self.stopping = False  # the boss has cancelled the program's block
        self.lookout: Lookout | None = None
        self._listening = self._pending = self._announced = False
        self._received_at = -math.inf
        self._handled_at = dict.fromkeys(STOP_SIGNALS, -math.inf)

    @contextmanager
    def catching(self) -> Iterator[None]:
        with handling(
            unhandled_stop_signals() if system.threads.is_main() else [], self._on_signal
        ):
            try:
                yield
            except AiompqError:
                self._raise_pending()  # a worker has reported the signal that came here too
                raise
            except BaseException:
                self._pending = False  # the program is failing already
                raise
            self._raise_pending()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """For as long as a boss is open on the main thread."""
        if not self._pending:
            self.received, self.raised, self.news, self._announced = None, False, False, False
        self._listening = True
        try:
            yield
        finally:
            self._listening = self.stopping = False

    def take(self) -> BaseException:
        """The exception that the run is to end with."""
        assert self.received is not None
        self._pending = self.news = False
        if self.received == signal.SIGINT:
            return KeyboardInterrupt()
        # After a death the signal is only the launcher's answer, and the lookout names the cause.
        if not (self._announced or (self.lookout and self.lookout.dead_nearby())):
            self._announced = True
            system.output.complain(f"stopped by {signal.Signals(self.received).name}")
        return SystemExit(128 + self.received)

    def handled_by_the_program(self) -> frozenset[int]:
        now, unhandled = system.clock.now(), unhandled_stop_signals()
        for number in self.not_caught():
            if number not in unhandled:
                self._handled_at[number] = now
        recent = now - _HANDLER_MEMORY_SECONDS
        return frozenset(int(number) for number, at in self._handled_at.items() if at > recent)

    def not_caught(self) -> list[signal.Signals]:
        return [
            number for number in STOP_SIGNALS if system.signals.handler(number) != self._on_signal
        ]

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        now, first = system.clock.now(), self.received is None
        if now - self._received_at < _ECHO_SECONDS:
            return
        self._received_at = now
        if self.stopping and (first or number != signal.SIGINT):
            # Only a second Ctrl-C cuts the clean-up short. A worker may have reported the first.
            self.received = self.received or number
            return
        unheard, self._pending = self._pending, True
        self.received, self.news = number, True
        if (unheard or not self._listening) and not _in_library(frame):
            self._raise_pending()
        if not unheard:
            system.threads.start_from_signal_handler(self._nudge)

    def _raise_pending(self) -> None:
        if self._pending:
            error = self.take()
            self.raised = self.news = True
            raise error from None

    def _nudge(self) -> None:
        while True:
            system.clock.sleep(_SECONDS_BETWEEN_NUDGES)
            if not self._pending or (number := self.received) is None:
                return
            patience = _BLOCKED_LOOP_SECONDS if self._listening and not self.stopping else 0
            if system.clock.now() - self._received_at > patience:
                system.signals.send_to_thread(system.threads.main_ident(), number)


def _in_library(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_code.co_filename.startswith(_PACKAGE)
