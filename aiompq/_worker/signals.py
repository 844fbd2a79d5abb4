"""Stop signals on a worker. It reports them, and rank 0 decides what they mean.

A batch system signals every rank, also when the program on rank 0 has a handler that lets its work
finish. Until the worker knows, its job goes on as far as its next call of the worker, and no other
job starts. That holds for a rank of a wide job too. `_boss/stopping/run_stopper.py` tells what the
boss then does.

Where MPI's thread level keeps the helper thread from hearing the boss, the job is interrupted
without waiting for an answer.

The children of an `Executor` with no launcher are the exception. There the program decides what
Ctrl-C means, as it does with a process pool, so a worker only fails its running job.
"""

from __future__ import annotations

import signal
from collections.abc import Container, Iterator
from contextlib import contextmanager
from enum import StrEnum, auto
from types import FrameType
from typing import Any

from .._protocol import messages as m
from .._states import Transitions
from .._system import system
from .._system.handlers import (
    MAIN_STOP_SIGNALS,
    OTHER_STOP_SIGNALS,
    handling,
    unhandled_stop_signals,
)
from .._system.signals import Arrivals
from .core.aborter import EXTRA_GRACE, Aborter
from .core.feature import Handlers, WorkerFeature
from .core.runner import Runner


class ReportState(StrEnum):
    QUIET = auto()
    REPORTED = auto()
    ANSWERED = auto()


REPORT_TRANSITIONS = Transitions(
    "a signal on a worker",
    {
        ReportState.QUIET: {ReportState.REPORTED: "a signal that the program does not handle"},
        ReportState.REPORTED: {
            ReportState.ANSWERED: "the boss stops the run",
            ReportState.QUIET: "the program handles it after all",
        },
        ReportState.ANSWERED: {ReportState.QUIET: "the program goes on"},
    },
)


class StopSignals(WorkerFeature):
    def __init__(self, runner: Runner, aborter: Aborter) -> None:
        self._runner = runner
        self._aborter = aborter
        self._state = ReportState.QUIET
        self._number = 0
        self._reported_at = 0.0
        self._handled_on_boss: frozenset[int] = frozenset()
        self._own_handlers: dict[int, Any] = {}
        self._arrivals: Arrivals | None = None
        self._ctrl_c_fails_jobs = False

    @property
    def awaits_the_boss(self) -> bool:
        return self._state is ReportState.REPORTED

    @property
    def exit_status(self) -> int:
        return 0 if self._state is ReportState.QUIET else 128 + self._number

    def has_stopped_the_run(self) -> bool:
        return self._state is ReportState.ANSWERED

    def handlers(self) -> Handlers:
        return {m.SignalsHandled: self._on_handled, m.SignalHeard: lambda message: self.closing()}

    def opened(self, settings: m.Open) -> None:
        """The program has caught the error of the last signal, if there was one."""
        self._ctrl_c_fails_jobs = settings.ctrl_c_fails_jobs
        if self._state is ReportState.ANSWERED:
            self._move(ReportState.QUIET)

    def closing(self) -> None:
        if self.awaits_the_boss:
            self._move(ReportState.ANSWERED)

    @contextmanager
    def catching(self, spared: Container[int]) -> Iterator[None]:
        handlers = {number: system.signals.handler(number) for number in MAIN_STOP_SIGNALS}
        caught = [number for number in handlers if handlers[number] not in (signal.SIG_IGN, None)]
        unhandled = unhandled_stop_signals()
        self._own_handlers = {n: handlers[n] for n in caught if n not in unhandled}
        caught += [n for n in OTHER_STOP_SIGNALS if n in unhandled and n not in spared]
        with handling(caught, self._on_signal), system.signals.arrivals() as self._arrivals:
            try:
                yield
            finally:
                self._arrivals = None

    def listen_again(self) -> None:
        """An earlier job may have run an event loop, which takes the news of signals for itself."""
        if self._arrivals is not None:
            self._arrivals.renew()

    def watch(self, now: float, can_hear_the_boss: bool) -> None:
        """Python's handler has to wait for a job that is in C code, but this hears at once."""
        for number in self._take_arrivals():
            if system.signals.handler(number) != self._on_signal:
                # A job has set a handler of its own, and may return early.
                self._runner.report.add_note(m.Signalled(number, None, handled=True))
            elif not self._is_for_the_job_alone(number):
                self._report(number)
        if not self.awaits_the_boss:
            return
        if now > self._reported_at + self._runner.grace + EXTRA_GRACE:
            name = signal.Signals(self._number).name
            self._aborter.set(f"received {name}", self.exit_status, now + EXTRA_GRACE)
        if self._aborter.reason or not can_hear_the_boss:
            self._runner.interrupt(KeyboardInterrupt)

    def _take_arrivals(self) -> list[int]:
        """The other signals are left out: a job may have had its own handler for a moment."""
        numbers = self._arrivals.take() if self._arrivals is not None else b""
        return [number for number in MAIN_STOP_SIGNALS if number in numbers] if numbers else []

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        # This runs in the middle of a job, whose interruption would end it with nothing reported.
        with self._runner.interrupter.disarmed():
            self._take_arrivals()  # Otherwise `watch` would report it again.
            is_for_the_job_alone = self._is_for_the_job_alone(number)
            if not is_for_the_job_alone:
                self._report(number)
            elif self._runner.work is not None:
                # The job may catch it, and return what it has so far.
                self._runner.report.add_note(m.Signalled(int(number), None, handled=True))
        if is_for_the_job_alone:
            self._runner.raise_ctrl_c()
        elif number in self._own_handlers:
            self._own_handlers[number](number, frame)

    def _is_handled(self, number: int) -> bool:
        return number in self._own_handlers or number in self._handled_on_boss

    def _is_for_the_job_alone(self, number: int) -> bool:
        return number == signal.SIGINT and self._ctrl_c_fails_jobs and not self._is_handled(number)

    def _report(self, number: int) -> None:
        """It needs no lock. As a note, the report overtakes the result of the running job."""
        now = system.clock.now()
        handled = self._is_handled(number)
        if not handled and self._state is ReportState.QUIET:
            self._number = number
            self._reported_at = now
            self._move(ReportState.REPORTED)
        self._runner.report.add_note(m.Signalled(int(number), self._runner.doing(), handled))
        self._runner.request_tending()

    def _on_handled(self, message: m.SignalsHandled) -> None:
        self._handled_on_boss = message.numbers
        if self._number in message.numbers:
            self._move(ReportState.QUIET)

    def _move(self, state: ReportState) -> None:
        """The signal handler and the helper thread may both have heard of the same signal."""
        old = self._state
        if state is not old:
            self._state = REPORT_TRANSITIONS.move(old, state)
