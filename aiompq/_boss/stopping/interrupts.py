"""Catches the stop signals on rank 0, and knows whether the program handles them itself.

A boss on the main thread takes a signal at its next poll, and cancels the program's block. With no
such boss, or if the program's own code keeps the loop from getting there, the signal becomes an
exception in that code. It is never raised inside the library: it is sent again, until it lands
elsewhere.
"""

from __future__ import annotations

import math
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum, auto
from types import FrameType
from typing import Any

from ..._errors import AiompqError
from ..._states import Transitions
from ..._system import system
from ..._system.handlers import STOP_SIGNALS, count_a_stop_signal, handling, unhandled_stop_signals
from ..._system.lookout import Lookout
from ..core.run import Run

# `timeout` and some launchers send one signal twice: to the process, and to its group.
_ECHO_SECONDS = 0.1
# The program's own code may keep the event loop for this long after a signal.
_BLOCKED_LOOP_SECONDS = 2.0
# A boss whose loop is free takes a signal well within this.
_SECONDS_FOR_A_POLL = 0.25
_SECONDS_BETWEEN_NUDGES = 0.03
_OWN_PACKAGE = __name__.partition(".")[0]
_WAITS = {"wait", "join", "_wait_for_tstate_lock"}
# A program may take its handler down as soon as it has run, before the workers' reports arrive.
_HANDLER_MEMORY_SECONDS = 2.0


class SignalState(StrEnum):
    QUIET = auto()
    # A signal has come, and nobody has acted on it.
    PENDING = auto()
    # It has come while the program cleans up after another stop, and only decides the last error.
    NOTED = auto()
    # It has become an exception in the program's code, and the boss has not heard of that.
    RAISED = auto()
    TAKEN = auto()


_AGAIN = {SignalState.PENDING: "another signal", SignalState.QUIET: "the next boss opens"}
SIGNAL_TRANSITIONS = Transitions(
    "a signal on rank 0",
    {
        SignalState.QUIET: {
            SignalState.PENDING: "a signal",
            SignalState.NOTED: "a signal during clean-up",
        },
        SignalState.PENDING: {
            SignalState.TAKEN: "the boss polls",
            SignalState.RAISED: "it is raised in the program",
            SignalState.QUIET: "the program is failing already",
        },
        SignalState.NOTED: {SignalState.TAKEN: "the boss polls", **_AGAIN},
        SignalState.RAISED: {SignalState.TAKEN: "the boss polls", **_AGAIN},
        SignalState.TAKEN: _AGAIN,
    },
)
_NEWS = frozenset({SignalState.PENDING, SignalState.NOTED, SignalState.RAISED})


class Interrupts:
    def __init__(self) -> None:
        self.state = SignalState.QUIET
        self._number = 0
        self._heard_at = -math.inf
        self._last_spot: object = None  # It is where in the library a nudge has last landed.
        self._at_that_spot_since = 0.0
        self._has_announced = False
        self._run: Run | None = None  # There is one while a boss is open on the main thread.
        self._owed: BaseException | None = None
        self._lookout: Lookout | None = None
        self._handled_at = dict.fromkeys(STOP_SIGNALS, -math.inf)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """It lasts for the whole of `start()`."""
        numbers = unhandled_stop_signals() if system.threads.is_main() else []
        with handling(numbers, self._on_signal):
            try:
                yield
            except AiompqError:
                # A worker may have reported the signal that has come here too.
                self._raise_if_pending()
                raise
            except BaseException:
                if self.state is SignalState.PENDING:
                    self._move(SignalState.QUIET)
                raise
            self._raise_if_pending()
            self.raise_what_is_owed()

    def consult(self, lookout: Lookout | None) -> None:
        """After a death a signal is only the launcher's answer, and the lookout says why."""
        self._lookout = lookout

    # For a boss

    @contextmanager
    def taken_by(self, run: Run) -> Iterator[None]:
        if self.state is not SignalState.PENDING:
            self._move(SignalState.QUIET)
            self._has_announced = False
        self._run = run
        try:
            yield
        finally:
            self._run = None

    @property
    def has_news(self) -> bool:
        return self.state in _NEWS

    def take(self) -> BaseException | None:
        """Returns what the run is to end with, or None if the program has been given that."""
        was_raised = self.state is SignalState.RAISED
        self._move(SignalState.TAKEN)
        return None if was_raised else self._make_exception()

    def owe(self, error: BaseException | None) -> None:
        """A boss could not raise this. The next one does, or else the end of `start()`."""
        self._owed = error

    def owe_unless_signalled(self, error: BaseException | None) -> None:
        """After a signal to this rank, the program has been given that in its place."""
        if error is not None and self.state is SignalState.QUIET:
            self.owe(error)

    def raise_what_is_owed(self) -> None:
        if (error := self._owed) is not None:
            self._owed = None
            raise error

    def handled_by_the_program(self) -> frozenset[int]:
        now = system.clock.now()
        unhandled = unhandled_stop_signals()
        for number in self.not_caught():
            if number not in unhandled:
                self._handled_at[number] = now
        recent = now - _HANDLER_MEMORY_SECONDS
        return frozenset(int(number) for number, at in self._handled_at.items() if at > recent)

    def not_caught(self) -> list[signal.Signals]:
        return [
            number for number in STOP_SIGNALS if system.signals.handler(number) != self._on_signal
        ]

    # In the signal handler

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        count_a_stop_signal()
        now = system.clock.now()
        if now - self._heard_at < _ECHO_SECONDS:
            return
        if self.state is SignalState.PENDING:
            self._number = number
            return self._raise_unless_in_library(frame)
        self._heard_at = now
        if self._is_cleaning_up() and self.state is SignalState.QUIET:
            # The first signal may be the one that a worker has reported already.
            self._number = number
            return self._move(SignalState.NOTED)
        if self._is_cleaning_up() and number != signal.SIGINT:
            return  # Only a second Ctrl-C cuts the clean-up short.
        self._number = number
        self._last_spot = None
        self._move(SignalState.PENDING)
        if self._run is None:
            self._raise_unless_in_library(frame)
        system.threads.start_from_signal_handler(self._nudge)

    def _is_cleaning_up(self) -> bool:
        return self._run is not None and self._run.error is not None

    def _raise_unless_in_library(self, frame: FrameType | None) -> None:
        if frame is None or not _is_in_library(frame) or self._is_blocked_at(frame):
            self._raise_if_pending()
        elif caller := _caller_of_the_library(frame):
            # In a tight loop of calls to the library, hardly any nudge would land in the program.
            self._raise_when_it_loops(caller)

    def _raise_when_it_loops(self, caller: FrameType) -> None:
        """Any line but the present one might begin a `finally`, or end a `with`, and be skipped."""
        line = caller.f_lineno
        instruction = caller.f_lasti

        def tracer(frame: FrameType, event: str, argument: object) -> Any:
            if event == "line" and frame.f_lineno == line and frame.f_lasti <= instruction:
                self._raise_if_pending()
            elif event == "return" and (outer := _caller_of_the_library(frame.f_back)):
                self._raise_when_it_loops(outer)
            return tracer

        if self.state is SignalState.PENDING:
            system.signals.trace(caller, tracer)

    def _is_blocked_at(self, frame: FrameType) -> bool:
        """The library may be waiting in the program's C code, as for input from a terminal."""
        now = system.clock.now()
        spot = frame.f_code, frame.f_lasti
        if spot != self._last_spot:
            self._last_spot = spot
            self._at_that_spot_since = now
        return now - self._at_that_spot_since > _BLOCKED_LOOP_SECONDS

    def _raise_if_pending(self) -> None:
        if self.state is SignalState.PENDING:
            self._move(SignalState.RAISED)
            raise self._make_exception() from None

    def _make_exception(self) -> BaseException:
        # A nudge may be on its way, and must not count as a second signal.
        self._heard_at = system.clock.now()
        if self._number == signal.SIGINT:
            return KeyboardInterrupt()
        if not (self._has_announced or (self._lookout and self._lookout.dead_nearby())):
            self._has_announced = True
            system.output.complain(f"stopped by {signal.Signals(self._number).name}")
        return SystemExit(128 + self._number)

    def _nudge(self) -> None:
        """It has a thread of its own."""
        system.clock.sleep(_ECHO_SECONDS)
        while self.state is SignalState.PENDING:
            if system.clock.now() - self._heard_at > self._patience():
                system.signals.send_to_thread(system.threads.main_ident(), self._number)
                system.clock.sleep(_SECONDS_BETWEEN_NUDGES)
            else:
                system.clock.sleep(_ECHO_SECONDS)

    def _patience(self) -> float:
        if self._run is None:
            return _ECHO_SECONDS
        return _SECONDS_FOR_A_POLL if self._is_cleaning_up() else _BLOCKED_LOOP_SECONDS

    def _move(self, state: SignalState) -> None:
        if state is not self.state:
            self.state = SIGNAL_TRANSITIONS.move(self.state, state)
            system.signals.stop_tracing()


def _is_in_library(frame: FrameType) -> bool:
    """That includes the standard library's code when this library has called it, but no wait."""
    if _package_of(frame) == "threading" and frame.f_code.co_name in _WAITS:
        return False
    caller: FrameType | None = frame
    while caller is not None and _is_standard(_package_of(caller)):
        caller = caller.f_back
    return caller is not None and _package_of(caller) == _OWN_PACKAGE


def _caller_of_the_library(frame: FrameType | None) -> FrameType | None:
    caller = frame
    while caller is not None and (
        _package_of(caller) == _OWN_PACKAGE or _is_standard(_package_of(caller))
    ):
        caller = caller.f_back
    return caller


def _is_standard(package: str) -> bool:
    """The constructor of a named tuple runs in a namespace of its own."""
    return package in sys.stdlib_module_names or package.startswith("namedtuple_")


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
