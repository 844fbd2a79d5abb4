"""The owner of a lane: it knows when its jobs have ended, and hands their results to a collector.

All changes are synchronous, and an event only says "look again". So a coroutine that is cancelled
at any await loses nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

import anyio

from ..._errors import SerializationError
from ..._observers.base import Observer
from ..._protocol.messages import NO_HISTORY, History, ShedPoint
from ..._protocol.payload import Value, load_value, load_values
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import Chunk, Lane
from .loop import BossLoop

# The handling of a task that the current coroutine is part of.
handling: ContextVar[object] = ContextVar("aiompq_handling", default=None)


class Collector:
    """Decides what becomes of a group's results."""

    full = False  # no further job should start until the program has taken some results
    unread = 0  # results that the program has yet to take, or to come back from
    keeps_failures = False
    unattended = False  # no coroutine waits for the group, which closes as soon as it has ended

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        """The results of the jobs from this index on."""
        raise NotImplementedError

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        """Returns whether the group may go on, although this one job has failed."""
        return False

    def separate(self, index: int) -> Collector | None:
        """For a job that is about to submit or tell, and so needs a group of its own."""
        return None

    def moved_to(self, group: JobGroup) -> None:
        """Tells a collector from `separate` of that group."""

    def ended(self, error: BaseException | None) -> None:
        """Called once, if `unattended`."""


class Input(Protocol):
    def read_on(self) -> None:
        """The lane may have room for more jobs."""


@dataclass(eq=False)
class JobGroup:
    lane: Lane
    collector: Collector
    guarded: bool  # whether any of its jobs may have to run again
    _scheduler: Scheduler
    _loop: BossLoop
    _observers: list[Observer]
    _open_groups: dict[Lane, JobGroup]
    error: BaseException | None = None
    closed: bool = False
    holds: int = 0  # inputs, tasks and post-processing that may yet add jobs
    input: Input | None = None  # while it is being read
    handlers: dict[type, Callable[[Any], Any]] = field(default_factory=dict)  # before the boss's
    opened_by: object = field(default_factory=handling.get)
    waiter: object = None  # the task that waits for it, if it was opened while handling a task
    _pauses: int = 0
    _throttled: bool = False
    _changed: anyio.Event | None = None
    _histories: dict[int, tuple[bytearray, list[ShedPoint], Any]] = field(default_factory=dict)
    _on_end: list[Callable[[], None]] = field(default_factory=list)

    @property
    def quiet(self) -> bool:
        return not (self.lane.unfinished or self.holds)

    @property
    def ended(self) -> bool:
        return self.closed or self.error is not None

    # Results

    def jobs_done(self, chunk: Chunk, values: list[Value], rank: int) -> None:
        self._histories.pop(chunk.index, None)
        try:
            results = load_values(values, "the result of", chunk.function)
        except SerializationError:
            return self._deliver_one_by_one(chunk, values, rank)
        self.collector.deliver(chunk.index, results, values)
        if self.collector.full:
            self.throttle()
        if self._changed is not None and self.collector.unread:
            self.notify()

    def job_failed(self, chunk: Chunk, error: Exception, rank: int) -> None:
        self._histories.pop(chunk.index, None)
        if self.collector.absorb(chunk, error, rank):
            self.notify()
        else:
            self.fail(error)

    def _deliver_one_by_one(self, chunk: Chunk, values: list[Value], rank: int) -> None:
        for offset, value in enumerate(values):
            try:
                result = load_value(value, "the result of", chunk.function)
            except SerializationError as error:
                self.job_failed(chunk.job(offset), error, rank)
            else:
                self.collector.deliver(chunk.index + offset, [result], [value])
        self.notify()

    # What jobs have done in earlier runs

    def remember(
        self, index: int, digests: bytes, sheds: Sequence[ShedPoint], old_shares: Any = None
    ) -> None:
        history = self._histories.setdefault(index, (bytearray(), [], old_shares))
        history[0].extend(digests)
        history[1].extend(sheds)

    def history_of(self, chunk: Chunk) -> History | None:
        if history := self._histories.get(chunk.index):
            return History(bytes(history[0]), tuple(history[1]), history[2])
        return NO_HISTORY if self.guarded or chunk.options.retries else None

    # Waiting

    def notify(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed, self._loop.task_ready = None, True
        elif self.collector.unattended and not self.closed and (self.ended or self.quiet):
            self.close()
            self.collector.ended(self.error)

    async def changed(self) -> None:
        self._changed = self._changed or anyio.Event()
        self.waiter = self._loop.current_task() if self.opened_by else None
        try:
            await self._changed.wait()
        finally:
            self.waiter = None

    async def finish(self) -> None:
        while self.error is None and not self.quiet:
            await self.changed()
        if self.error is not None:
            raise self.error

    def release(self) -> None:
        self.holds -= 1
        if self.quiet:
            self.notify()

    def pause(self) -> None:
        self._pauses += 1
        self._scheduler.pause(self.lane.backlog)

    def resume(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            self._scheduler.resume(self.lane.backlog)
            self.made_room()

    def throttle(self) -> None:
        """Start no job for as long as the collector is full."""
        if self._throttled != self.collector.full:
            self._throttled = self.collector.full
            self.pause() if self._throttled else self.resume()

    def made_room(self) -> None:
        self._loop.wake_poller()
        if self.input is not None:
            self.input.read_on()

    # Ending

    def at_end(self, callback: Callable[[], None]) -> None:
        self._on_end.append(callback)

    def withdraw(self, job: int) -> Chunk | None:
        """Returns the job, or None if it has ended."""
        if chunk := self._scheduler.withdraw(self.lane, job):
            for observer in self._observers:
                observer.withdrawn(self.lane, chunk)
            self.made_room()
            self.notify()
        return chunk

    def withdraw_all(self) -> None:
        self._scheduler.withdraw_all(self.lane)
        self._histories.clear()
        for observer in self._observers:
            observer.withdrawn(self.lane, None)
        self._loop.wake_poller()
        self.notify()

    def fail(self, error: BaseException) -> None:
        if not self.ended:
            self.error = error
            self._end()

    def close(self) -> None:
        self.closed = True
        self._open_groups.pop(self.lane, None)
        if self.error is None and (self._on_end or not self.quiet):
            self._end()
        self.notify()

    def _end(self) -> None:
        for observer in self._observers:
            observer.abandoned(self.lane, input_unread=self.input is not None)
        self.withdraw_all()
        while self._on_end:
            self._on_end.pop(0)()
