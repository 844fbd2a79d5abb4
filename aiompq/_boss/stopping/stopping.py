"""Stops a run early, for a signal or for a fault in the library.

The workers are interrupted at once, and no job starts from then on. The program's block is
cancelled, and may take its time to clean up. Whatever else waits for a job gets an error.
"""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import anyio

from ..._errors import AiompqError, JobCancelled
from ..._protocol import messages as m
from ..._system import system
from ..core.engine import Engine
from ..core.feature import Feature, Handlers
from .interrupts import Interrupts
from .last_words import LastWords

# Time for the cancellation to reach the block's own tasks, which would otherwise see an error.
_SECONDS_TO_UNWIND = 50e-3


class Stopped(AiompqError):
    def __init__(self) -> None:
        super().__init__("the run is stopping, so it runs no more jobs")


class Stopping(Feature):
    def __init__(self, engine: Engine, interrupts: Interrupts, on_main_thread: bool) -> None:
        """A signal belongs to the main thread. A boss elsewhere ends by that thread's exception."""
        self._engine = engine
        self._pool = engine.pool
        self._interrupts = interrupts
        self._own = interrupts if on_main_thread else Interrupts()
        self._error: BaseException | None = None
        self._last_words = LastWords(engine)
        self._scope = anyio.CancelScope()
        self._task: asyncio.Task[object] | None = None
        self._cancellations = 0
        self._in_block = False
        self._halted_at = 0.0

    def handlers(self) -> Handlers:
        return {m.Signalled: self._on_signalled}

    def handlers_while_stopping(self) -> Handlers:
        return {m.Signalled: self._on_signalled, m.Doing: self._last_words.note}

    def listening(self) -> AbstractContextManager[None]:
        return self._own.listening()

    @contextmanager
    def block(self) -> Iterator[None]:
        """asyncio's cancellation comes once, so that clean-up may await. trio has only scopes."""
        if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
            self._task = asyncio.current_task()
        self._in_block = True
        try:
            with self._scope:
                yield
        except asyncio.CancelledError:
            if not (self._task and 0 < self._cancellations >= self._task.cancelling()):
                raise
        finally:
            self._in_block = False
            for _ in range(self._cancellations):
                assert self._task is not None
                self._task.uncancel()

    def outcome(self, error: BaseException | None) -> BaseException | None:
        """What the boss ends with, if its block has ended with this."""
        if self._own.raised or (self._error is None and self._own.received is None):
            return error
        own = self._own.take() if self._own.received is not None else self._error
        if error is not None and not isinstance(error, Stopped):
            return error  # the clean-up itself has failed
        assert own is not None
        own.__suppress_context__ = True  # which is only the cancellation of the block
        return own

    def crash(self, error: BaseException) -> None:
        if self._error is None:
            self._error = error
            if not self._own.stopping:
                self._cancel_block()
        self.halt(describe=False)

    def check_signals(self) -> None:
        if self._own.news:
            if not self._own.raised:
                self._own.take()
                self._cancel_block()
            self._own.news = False
            self.halt(describe=True)

    def tick(self, now: float) -> None:
        if self._pool.above is not None and self._pool.above.is_stopped():
            return self.crash(JobCancelled())
        self._pool.tell_of_handlers(self._interrupts.handled_by_the_program())

    def halt(self, describe: bool) -> None:
        if not self._engine.stopping:
            self._engine.stopping, self._halted_at = True, system.clock.now()
            self._pool.call_roll(m.Close(describe), m.Closed)
            if describe:
                self._last_words.expect()
            self._engine.loop.wake_poller()

    def tick_while_stopping(self) -> None:
        self._last_words.print_when_due()
        if system.clock.now() > self._halted_at + _SECONDS_TO_UNWIND:
            self._fail_all()

    def finish(self) -> None:
        self._last_words.print()

    def abandon(self) -> None:
        """Nothing polls any more, so nothing may wait for a job."""
        self.halt(describe=self._own.received is not None)
        self._fail_all()
        self._engine.refusal = Stopped

    def _fail_all(self) -> None:
        for group in list(self._engine.groups.values()):
            group.fail(Stopped())

    def _cancel_block(self) -> None:
        self._own.stopping = True
        if self._task is None:
            self._scope.cancel()
        elif self._in_block:
            self._cancellations += 1
            self._task.cancel()

    def _on_signalled(self, rank: int, message: m.Signalled) -> None:
        for observer in self._engine.observers:
            observer.signalled(rank)
        if message.handled:
            return
        if message.number in (handled := self._interrupts.handled_by_the_program()):
            self._pool.send(rank, m.SignalsHandled(handled))
            return
        self._last_words.note(rank, message.doing)
        if self._engine.stopping:
            self._pool.send(rank, m.SignalHeard())
        self.check_signals()
        self.halt(describe=True)
        if self._own.received is None:
            name = signal.Signals(message.number).name
            self.crash(
                AiompqError(f"the run has to end: {self._pool.describe(rank)} received {name}")
            )
