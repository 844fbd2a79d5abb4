"""The streaming form of a run: `async with boss.queue(...) as queue`."""

from __future__ import annotations

import inspect
import operator
import warnings
from collections.abc import AsyncIterable, Callable, Iterable
from typing import Any, Generic, Literal, Self, TypeVar

import anyio

from .._job import Failure, Job, Task
from .feeder import JobFeeder
from .journal.journal import Journal, JournalPath
from .services import Services
from .sinks import StreamSink, handling
from .tasks import Handler, registering
from .waiting import current_task

R = TypeVar("R")


class Queue(Generic[R]):
    """Jobs, all that they submit, and their results as they come."""

    def __init__(
        self,
        services: Services,
        jobs: Iterable[Job[Any]] | AsyncIterable[Job[Any]],
        errors: Literal["raise", "collect"],
        journal: JournalPath,
        rerun_failed: bool,
    ) -> None:
        if errors not in ("raise", "collect"):
            raise ValueError(f"errors must be 'raise' or 'collect', not {errors!r}")
        self._services = services
        self._jobs = jobs
        self._collects = errors == "collect"
        self._sink: StreamSink | None = None
        self._journal = None if journal is None else Journal(services, journal, rerun_failed)
        self._used = self._read = self._drained = False
        self._readers: set[object] = set()  # the tasks that take results, if there is a journal
        self._handlers: dict[type, Callable[[Any], Any]] = {}
        self.failures: list[Failure] = []

    async def __aenter__(self) -> Self:
        if self._sink is not None:
            raise RuntimeError("a queue can be entered once. Call boss.queue() again.")
        self._sink = sink = StreamSink(self._services.engine, self._collects, self.failures)
        sink.handlers = self._handlers
        try:
            self._feeder = JobFeeder(sink, self._services.poller, self._jobs)
            if self._journal is not None:
                await self._journal.open(sink, self._feeder)
            self._feeder.start(self._journal)
        except BaseException:
            sink.close()
            raise
        self._used = not isinstance(self._jobs, (list, tuple)) or bool(self._jobs)
        self._jobs = ()
        return self

    async def __aexit__(self, error_type: object, *details: object) -> None:
        assert self._sink is not None
        self._sink.close()
        if self._journal is not None:
            await self._journal.close(self._drained, check=error_type is None)
        if error_type is None and self._used and not self._read:
            warnings.warn(
                "this queue was left without being read, so its jobs were withdrawn. Wait for "
                "them with `async for result in queue` or `await queue.for_each(fn)`.",
                RuntimeWarning,
                stacklevel=2,
            )

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> R:
        sink, poller = self._open_sink(), self._services.poller
        self._read = True
        if self._journal is not None:
            self._readers.add(current_task())
        if poller.starved:
            await poller.breathe()
        while not sink.buffer:
            if sink.error is not None:
                raise sink.error
            self._open_sink()
            if sink.quiet:
                if self._journal is not None and not self._drained:
                    self._journal.drained()
                self._used, self._read, self._drained = False, False, True
                raise StopAsyncIteration
            sink.reader_waits = True
            try:
                await sink.changed()
            finally:
                sink.reader_waits = False
        result: R = sink.take()
        return result

    async def for_each(self, fn: Callable[[R], object], limit: int = 8) -> None:
        """Await `fn(result)` for each result, `limit` at a time. `fn` may submit jobs."""
        if operator.index(limit) < 1:
            raise ValueError(f"limit must be 1 or more, not {limit}")
        sink, room = self._open_sink(), anyio.Semaphore(limit, fast_acquire=True)
        errors: list[BaseException] = []

        async def process(result: R) -> None:
            self._readers.add(task := current_task())
            try:
                if inspect.isawaitable(outcome := fn(result)):
                    await outcome
            except (Exception, SystemExit) as error:
                errors.append(error)
                calls.cancel_scope.cancel()
            finally:
                self._readers.discard(task)
                room.release()
                sink.release()

        # Errors are kept aside and raised afterwards, or the task group would wrap them.
        async with anyio.create_task_group() as calls:
            try:
                await room.acquire()
                async for result in self:
                    sink.holds += 1
                    calls.start_soon(process, result)
                    await room.acquire()
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def on(self, task_type: type[Task[Any]]) -> Callable[[Handler], Handler]:
        """Register a handler for this queue's jobs alone. It goes before the boss's handlers."""
        return registering(self._handlers, task_type, "queue")

    def submit(self, job: Job[Any]) -> int:
        """Add a job, with its arguments as they are now. Returns its id."""
        sink = self._open_sink()
        if sink.error is not None:
            raise sink.error
        run = sink.make_run(job, capture=True)
        sink.engine.check_room(run)
        self._used, self._drained = True, False
        if self._journal is not None:
            in_reaction = handling.get() is not None or current_task() in self._readers
            return self._journal.submit(run, job, in_reaction)
        sink.engine.add(run)
        return run.first

    def cancel(self, job_id: int | None = None) -> None:
        """Withdraw one job, or all jobs and the rest of the input. An ended job is left alone."""
        sink = self._open_sink()
        if job_id is None:
            self._read = True
            self._feeder.stop()
            sink.withdraw_all()
        else:
            sink.withdraw(operator.index(job_id))
        if self._journal is not None:
            self._journal.cancel(job_id)

    def _open_sink(self) -> StreamSink:
        sink = self._sink
        if sink is None or sink.closed:
            raise RuntimeError("use a queue inside `async with boss.queue(...) as queue:`")
        sink.engine.check_usable()
        return sink
