"""Where a lane's results go, and where coroutines wait for them.

All changes are synchronous, and an event only says "look again". So a coroutine that is cancelled
at any await loses nothing.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

import anyio

from .._errors import SerializationError, WorkerLostError
from .._job import Failure, Job, check_pin, not_a_job
from .._protocol.calls import dump_arguments, dump_function, load_job
from .._protocol.messages import ShedPoint
from .._protocol.payload import NUMBERS, Bulk, Value, load_value, weigh
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Lane, Run
from .engine import Engine
from .waiting import current_task

BUFFERED_RESULTS = 1024
BUFFERED_BYTES = 64 * 1024 * 1024

# The handling of a task that the current coroutine is part of.
handling: ContextVar[object] = ContextVar("aiompq_handling", default=None)

NO_HISTORY = ()


class Sink:
    # Defaults, which most calls never change
    collects = False  # whether a failed job is noted, instead of failing the lane
    error: BaseException | None = None
    closed = False
    holds = 0  # inputs, tasks and post-processing that may yet add jobs
    on_room: Callable[[], None] | None = None
    handlers: Mapping[type, Callable[[Any], Any]] = MappingProxyType({})  # before the boss's
    waiter: object = None  # the task that waits for it, if it was opened while handling a task
    _pauses = 0
    _changed: anyio.Event | None = None
    _histories: dict[int, tuple[bytearray, list[ShedPoint], Any]] | None = None
    _on_end: list[Callable[[], None]] | None = None

    def __init__(self, engine: Engine, backlog: Backlog | None = None) -> None:
        engine.check_usable()
        self.engine = engine
        self.lane = Lane(backlog or Backlog(), self)
        self.opened_by = handling.get()
        self.guarded = engine.crew.transport.fault_tolerant
        engine.sinks.add(self)
        engine.on_new_lane()

    @property
    def quiet(self) -> bool:
        return not (self.lane.unfinished or self.holds)

    @property
    def unread(self) -> int:
        """Results that the program has yet to take, or to come back from."""
        return 0

    @property
    def full(self) -> bool:
        return False

    @property
    def ended(self) -> bool:
        return self.closed or self.error is not None

    def make_run(self, job: Job[Any], capture: bool) -> Run:
        """With `capture`, large arrays are copied, so that the caller may change them."""
        if not isinstance(job, Job):
            raise not_a_job(job)
        if job._options.worker is not None:
            check_pin(job, self.engine.crew.transport.size)
        name, code = dump_function(job._fn)
        item = dump_arguments(name, job._args, job._kwargs)
        items = [item.copy() if capture and isinstance(item, Bulk) else item]
        return Run(self.lane, name, code, job._options, items, weigh(items, code))

    # Called by the engine

    def jobs_done(self, run: Run, values: list[Value], rank: int) -> None:
        if self._histories:
            self._histories.pop(run.index, None)
        results = values
        if not NUMBERS.issuperset(map(type, values)):
            results = [self._load(run, offset, value, rank) for offset, value in enumerate(values)]
        self.deliver(run, results, values)
        if not self.lane.unfinished:
            self.notify()

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        if self._histories:
            self._histories.pop(run.index, None)
        if self.collects:
            job = load_job(run.function, run.code, run.items[0], run.options)
            self.note_failure(Failure(job, error, rank))
        else:
            self.fail(error)

    def remember(
        self,
        index: int,
        digests: bytes,
        sheds: Sequence[ShedPoint],
        old_shares: dict[bytes, bytes] | None = None,
    ) -> None:
        if self._histories is None:
            self._histories = {}
        history = self._histories.setdefault(index, (bytearray(), [], old_shares))
        history[0].extend(digests)
        history[1].extend(sheds)

    def history_of(self, run: Run) -> tuple[Any, ...] | None:
        if self._histories and (history := self._histories.get(run.index)):
            return bytes(history[0]), tuple(history[1]), history[2]
        return NO_HISTORY if self.guarded or run.options.retries else None

    # For subclasses

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        raise NotImplementedError

    def note_failure(self, failure: Failure) -> None:
        self.fail(failure.error)

    def home_of(self, run: Run, job: int) -> Run:
        """Called before each effect of a job, which may be moved to another lane."""
        return run

    # Waiting and ending

    def notify(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None
            self.engine.woke = True

    async def changed(self) -> None:
        if self._changed is None:
            self._changed = anyio.Event()
        if self.opened_by is None:
            return await self._changed.wait()
        self.waiter = current_task()
        try:
            await self._changed.wait()
        finally:
            self.waiter = None

    async def finish(self) -> None:
        while self.error is None and (self.lane.unfinished or self.holds):
            await self.changed()
        if self.error is not None:
            raise self.error

    def release(self) -> None:
        self.holds -= 1
        if self.quiet:
            self.notify()

    def pause(self) -> None:
        self._pauses += 1
        self.engine.scheduler.pause(self.lane.backlog)

    def resume(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            self.engine.scheduler.resume(self.lane.backlog)
            self.engine.wake()
            if self.on_room is not None:
                self.on_room()

    def at_end(self, callback: Callable[[], None]) -> None:
        self._on_end = [*(self._on_end or ()), callback]

    def withdraw(self, job: int) -> Run | None:
        """Returns the job, or None if it has ended."""
        if run := self.engine.scheduler.withdraw(self.lane, job):
            for observer in self.engine.observers:
                observer.withdrawn(self.lane, run)
            self.engine.wake()
            self.notify()
            if self.on_room is not None:
                self.on_room()
        return run

    def withdraw_all(self) -> None:
        self.engine.scheduler.withdraw_all(self.lane)
        self._histories = None
        for observer in self.engine.observers:
            observer.withdrawn(self.lane, None)
        self.engine.wake()
        self.notify()

    def fail(self, error: BaseException) -> None:
        if not self.ended:
            self.error = error
            self._end()

    def close(self) -> None:
        self.closed = True
        self.engine.sinks.discard(self)
        if self.lane.unfinished or self.holds or self._on_end:
            self._end()
        self.notify()
        self.lane.owner = None  # so that large results are freed without the cycle collector

    def _end(self) -> None:
        for observer in self.engine.observers:
            observer.abandoned(self.lane, input_unread=self.on_room is not None)
        self.withdraw_all()
        callbacks, self._on_end = self._on_end, None
        for callback in callbacks or ():
            callback()

    def _load(self, run: Run, offset: int, value: Value, rank: int) -> Any:
        try:
            return load_value(value, "the result of", run.function)
        except SerializationError as error:
            self.job_failed(run.job(offset), error, rank)
            return None


class ValuesSink(Sink):
    """Keeps the inputs' values, in input order."""

    def __init__(self, engine: Engine, backlog: Backlog | None = None) -> None:
        super().__init__(engine, backlog)
        self.results: list[Any] = []

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            self.results += [None] * (run.index - len(self.results))
            self.results[run.index : run.index + len(results)] = results


class BroadcastSink(Sink):
    """Keeps a value for each rank that has lived to give one."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self.results: dict[int, Any] = {}

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            self.results[run.index] = results[0]

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        slots = self.engine.scheduler.slots
        if isinstance(error, WorkerLostError) and slots and run.index == rank not in slots:
            self.notify()
        else:
            self.fail(error)


class ListSink(Sink):
    """Keeps the results that are not None, in order of completion."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self.results: list[Any] = []

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        self.results += [result for result in results if result is not None]


class StreamSink(Sink):
    """Buffers the results that are not None, and pauses its lane while the buffer is full."""

    def __init__(self, engine: Engine, collects: bool, failures: list[Failure]) -> None:
        super().__init__(engine)
        self.collects = collects
        self.buffer: deque[Any] = deque()
        self._failures = failures
        self._bytes = 0
        self._full = False
        self.reader_waits = False

    @property
    def unread(self) -> int:
        return len(self.buffer) + (not self.reader_waits)

    @property
    def full(self) -> bool:
        return self._full

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        self.buffer.extend([result for result in results if result is not None])
        if not self.buffer:
            return
        self._bytes += weigh(encoded)
        if not self._full and (
            len(self.buffer) >= BUFFERED_RESULTS or self._bytes >= BUFFERED_BYTES
        ):
            self._full = True
            self.pause()
        self.notify()

    def note_failure(self, failure: Failure) -> None:
        self._failures.append(failure)
        self.notify()

    def take(self) -> Any:
        buffer = self.buffer
        self._bytes -= self._bytes // len(buffer)
        result = buffer.popleft()
        if self._full and 2 * len(buffer) < BUFFERED_RESULTS and 2 * self._bytes < BUFFERED_BYTES:
            self._full = False
            self.resume()
        return result
