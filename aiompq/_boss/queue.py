"""The streaming form of a run: `async with boss.queue(...) as queue`."""

from __future__ import annotations

import asyncio
import math
import operator
import warnings
from collections.abc import AsyncIterable, Callable, Iterable
from typing import Any, Generic, Literal, Self, TypeVar

from .._errors import AiompqError
from .._job import Failure, Job, Task, as_number
from .._scheduler.pruning import ceiling
from .core.group import Hold, JobGroup, Pause, handling
from .core.loop import in_own_context
from .jobs.collectors import BUFFERED_RESULTS, Stream
from .jobs.inputs import JobReader
from .journal.journal import Journal, JournalPath
from .services import Services
from .tasks.handlers import Handler, registering

R = TypeVar("R")


class _Abort(Exception):
    """Cancels the other calls of a `for_each`."""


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
        self._engine, self._loop = services.engine, services.engine.loop
        self._floors, self._floor = services.floors, -math.inf
        self._jobs = jobs
        self._group: JobGroup | None = None
        self._journal = None if journal is None else Journal(services, journal, rerun_failed)
        self._used = self._read = self._drained = False
        self._readers: set[object] = set()  # the tasks that take results, if there is a journal
        self._handlers: dict[type, Callable[[Any], Any]] = {}
        self.failures: list[Failure] = []
        self._stream = Stream(self.failures if errors == "collect" else None)

    async def __aenter__(self) -> Self:
        if self._group is not None:
            raise RuntimeError("a queue can be entered once. Call boss.queue() again.")
        self._group = group = self._engine.open_group(self._stream)
        group.handlers = self._handlers
        if self._floor > -math.inf:
            self._floors.raise_to(group.lane, self._floor)
        try:
            self._reader = JobReader(self._engine, group, self._jobs, self._stream.failures)
            if self._journal is not None:
                await self._journal.open(group, self._reader)
            self._reader.start(self._journal)
        except BaseException:
            group.close()
            raise
        self._used = not isinstance(self._jobs, (list, tuple)) or bool(self._jobs)
        self._jobs = ()
        return self

    async def __aexit__(self, error_type: object, *details: object) -> None:
        assert self._group is not None
        self._group.close()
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
        if self._journal is not None:
            self._readers.add(self._loop.current_task())
        if self._loop.starved:
            await self._loop.breathe()
        if not (self._stream.buffer and self._read) and not await self._wait_for_result():
            raise StopAsyncIteration
        return self._take()

    async def for_each(self, fn: Callable[[R], object], limit: int = 8) -> None:
        """Await `fn(result)` for each result, `limit` at a time. `fn` may submit jobs."""
        if operator.index(limit) < 1:
            raise ValueError(f"limit must be 1 or more, not {limit}")
        group, buffer, running = self._open_group(), self._stream.buffer, 0
        errors: list[BaseException] = []

        # A task for each result would cost more than a small job. Each takes as many as it can.
        async def process() -> None:
            nonlocal running
            self._readers.add(task := self._loop.current_task())
            try:
                while buffer and not errors:
                    await in_own_context(fn, self._take())
                    if self._loop.starved:
                        await self._loop.breathe()
            except (Exception, SystemExit) as error:
                errors.append(error)
                raise _Abort from None
            except asyncio.CancelledError:
                if isinstance(task, asyncio.Task) and task.cancelling():
                    raise
                errors.append(AiompqError("a call of for_each was cancelled from within"))
                raise _Abort from None
            finally:
                running -= 1
                self._readers.discard(task)
                group.release(Hold.FOR_EACH)
                group.notify()

        # Errors are kept aside and raised afterwards, or the task group would wrap them.
        try:
            async with self._loop.task_group() as start:
                try:
                    while await self._wait_for_result():
                        wanted = min(limit - running, len(buffer))
                        running += wanted
                        group.hold(Hold.FOR_EACH, wanted)
                        for _ in range(wanted):
                            start(process)
                        await (self._loop.breathe() if wanted else group.changed())
                except Exception as error:
                    errors.append(error)
        except* _Abort:
            pass
        finally:
            # These tasks were cancelled before they began.
            for _ in range(running):
                group.release(Hold.FOR_EACH)
        if errors:
            raise errors[0]

    @property
    def floor(self) -> float:
        """Jobs whose priority is at or below it are dropped before they start. It only rises."""
        return self._floor

    @floor.setter
    def floor(self, value: float) -> None:
        if (value := as_number("the floor", value)) > self._floor:
            self._floor = value
            if self._group is not None and not self._group.closed:
                self._floors.raise_to(self._open_group().lane, self._floor)

    @property
    def ceiling(self) -> float | None:
        """The highest priority among the unfinished jobs, or None if there is no such job."""
        if self._group is None or self._group.closed:
            return None
        if self._journal is not None and self._journal.is_replaying:
            return math.inf  # the unfinished jobs are not all known yet
        found = ceiling(self._engine.scheduler, self._group.lane), self._reader.highest_unread()
        return max((priority for priority in found if priority is not None), default=None)

    def on(self, task_type: type[Task[Any]]) -> Callable[[Handler], Handler]:
        """Register a handler for this queue's jobs alone. It goes before the boss's handlers."""
        return registering(self._handlers, task_type, "queue")

    def submit(self, job: Job[Any]) -> int:
        """Add a job, with its arguments as they are now. Returns its id."""
        group = self._open_group()
        if group.error is not None:
            raise group.error
        chunk = self._engine.make_chunk(group, job, capture=True)
        self._engine.check_room(chunk)
        self._used, self._drained = True, False
        if self._read and job._options.priority:
            # The program steers by its results, so the workers must not run far ahead of it.
            scheduler, backlog = self._engine.scheduler, group.lane.backlog
            workers = len(scheduler.workers) or 1
            ahead = 4 * workers * (1 + scheduler.sizer.leeway(backlog, workers))
            self._stream.limit = min(ahead, BUFFERED_RESULTS)
        if self._journal is not None:
            in_reaction = handling.get() is not None or self._loop.current_task() in self._readers
            return self._journal.submit(chunk, job, in_reaction)
        self._engine.add(chunk)
        return chunk.first

    def cancel(self, job_id: int | None = None) -> None:
        """Withdraw one job, or all jobs and the rest of the input. An ended job is left alone."""
        group = self._open_group()
        if job_id is None:
            self._read = True
            self._reader.stop()
            group.withdraw_all()
        else:
            group.withdraw(operator.index(job_id))
        if self._journal is not None:
            self._journal.cancel(job_id)

    async def _wait_for_result(self) -> bool:
        """Returns False once no result is left to come."""
        group, stream, self._read = self._open_group(), self._stream, True
        while not stream.buffer:
            if group.error is not None:
                raise group.error
            if self._open_group().quiet:
                if self._journal is not None and not self._drained:
                    self._journal.drained()
                self._used, self._read, self._drained = False, False, True
                return False
            stream.reader_waits = True
            try:
                await group.changed()
            finally:
                stream.reader_waits = False
        return True

    def _take(self) -> R:
        group, was_full = self._open_group(), self._stream.full
        result: R = self._stream.take()
        if was_full and not self._stream.full:
            group.resume(Pause.UNREAD_RESULTS)
        return result

    def _open_group(self) -> JobGroup:
        group = self._group
        if group is None or group.closed:
            raise RuntimeError("use a queue inside `async with boss.queue(...) as queue:`")
        self._engine.check_usable()
        return group
