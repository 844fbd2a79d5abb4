"""The streaming form of a run: `async with boss.queue(...) as queue`."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import AsyncIterable, Callable, Iterable
from enum import StrEnum, auto
from typing import Any, Generic, Literal, Self, TypeVar
from weakref import WeakSet

from .._job import Failure, Job, Task, as_number
from .._scheduler.pruning import ceiling
from .core.group import JobGroup, Pause
from .core.handling import current_handling
from .jobs.collectors import Stream
from .jobs.for_each import ForEach
from .jobs.inputs import JobReader
from .jobs.ordering import check_buffersize
from .journal.of_queues import JournalPath, QueueJournal
from .journal.unread import UnreadResults
from .services import Services
from .tasks.handlers import Handler, registering

R = TypeVar("R")


class _Use(StrEnum):
    """How far the program has got with the jobs that it has given since it last read to the end."""

    NOTHING_GIVEN = auto()
    UNREAD = auto()
    BEING_READ = auto()
    READ_TO_THE_END = auto()


_BEING_READ = _Use.BEING_READ


class Queue(Generic[R]):
    """Jobs, all that they submit, and their results as they come. `Boss.queue` makes one.

    Inside its `async with`, `async for` gives the results that are not None. That loop ends when no
    job, task or input is left. The program may then submit more jobs and loop again.

    failures: with `errors="collect"`, a list with a `Failure` for each failed job.
    """

    def __init__(
        self,
        services: Services,
        jobs: Iterable[Job[Any]] | AsyncIterable[Job[Any]],
        errors: Literal["raise", "collect"],
        journal: JournalPath,
        rerun_failed: bool,
        buffersize: int | None,
    ) -> None:
        if errors not in ("raise", "collect"):
            raise ValueError(f"errors must be 'raise' or 'collect', not {errors!r}")
        self._engine = services.engine
        self._loop = services.engine.loop
        self._floors = services.floors
        self._floor = -math.inf
        self._jobs = jobs
        self._group: JobGroup | None = None
        self._journal = None if journal is None else QueueJournal(services, journal, rerun_failed)
        self._use = _Use.NOTHING_GIVEN
        # A journal needs to know which tasks of the event loop take results.
        self._readers = WeakSet[object]()
        self._handlers: dict[type, Callable[[Any], Any]] = {}
        self.failures: list[Failure] = []
        self._stream = Stream(
            self.failures if errors == "collect" else None, check_buffersize(buffersize)
        )

    async def __aenter__(self) -> Self:
        if self._group is not None:
            raise RuntimeError("a queue can be entered once. Call boss.queue() again.")
        self._group = group = self._engine.open_group(self._stream)
        group.use_handlers(self._handlers)
        if self._floor > -math.inf:
            self._floors.raise_to(group.lane, self._floor)
        try:
            self._reader = JobReader(self._engine, group, self._jobs, self._stream.failures)
            if self._journal is not None:
                await self._journal.open(group, self._reader, UnreadResults())
            self._reader.start(self._journal)
        except BaseException:
            group.close()
            raise
        if not isinstance(self._jobs, (list, tuple)) or self._jobs:
            self._use = _Use.UNREAD
        self._jobs = ()
        return self

    async def __aexit__(self, error_type: object, *details: object) -> None:
        assert self._group is not None
        self._group.close()
        try:
            if self._journal is not None:
                completed = self._use is _Use.READ_TO_THE_END
                await self._journal.close(completed, check=error_type is None)
        finally:
            await self._reader.wait_until_closed()
        if error_type is None and self._use is _Use.UNREAD:
            warnings.warn(
                "this queue was left without being read, so its jobs were withdrawn. Wait for "
                "them with `async for result in queue` or `await queue.for_each(fn)`.",
                RuntimeWarning,
                stacklevel=2,
            )

    def __repr__(self) -> str:
        """It shows what the queue's reader is still waiting for."""
        return f"<Queue, {'not entered' if self._group is None else self._group.describe()}>"

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> R:
        if self._journal is not None:
            self._readers.add(self._loop.current_task())
            self._come_back()
        if self._loop.starved:
            await self._loop.breathe()
        has_one_ready = self._stream.buffer and self._use is _BEING_READ
        if not has_one_ready and not await self._wait_for_result():
            raise StopAsyncIteration
        return self._take()

    async def for_each(self, fn: Callable[[R], object], limit: int = 8) -> None:
        """Call `fn(result)` for each result, and return when the queue has none left to give.

        `fn` is a `def` or an `async def`, and may submit jobs. Up to `limit` of its calls are under
        way at once, while the workers go on. If one raises, the exception is raised here.
        """
        if operator.index(limit) < 1:
            raise ValueError(f"limit must be 1 or more, not {limit}")
        for_each = ForEach(self._open_group(), self._loop, self._stream, self._readers)
        self._come_back()
        await for_each.run(fn, limit, self._wait_for_result, self._take, self._come_back)

    @property
    def floor(self) -> float:
        """Set this to drop the jobs whose priority is at or below it, now and later.

        In a branch and bound it is the best value found. It starts at minus infinity, and a lower
        value than the present one is ignored. Running jobs go on, and read it as `worker.floor`. A
        job that was never given a priority is never dropped.
        """
        return self._floor

    @floor.setter
    def floor(self, value: float) -> None:
        if (value := as_number("the floor", value)) > self._floor:
            self._floor = value
            if self._group is not None and not self._group.closed:
                self._floors.raise_to(self._open_group().lane, self._floor)

    @property
    def ceiling(self) -> float | None:
        """The highest priority among the unfinished jobs, or None if there is no such job.

        A lazy input counts as far as it has been read. While a journal is replayed, it is infinite.
        """
        if self._group is None or self._group.closed:
            return None
        if self._journal is not None and self._journal.is_replaying:
            return math.inf  # The unfinished jobs are not all known yet.
        found = ceiling(self._engine.scheduler, self._group.lane), self._reader.highest_unread()
        return max((priority for priority in found if priority is not None), default=None)

    def on(self, task_type: type[Task[Any]]) -> Callable[[Handler], Handler]:
        """Return a decorator that registers a handler of a `Task` type for this queue's jobs alone.

        It goes before a handler of `Boss.on`, and ends with the queue. Register it before the first
        await inside the queue's block.
        """
        return registering(self._handlers, task_type, "queue")

    def submit(self, job: Job[Any]) -> int:
        """Add a job, with its arguments as they are now. Returns an id for `cancel`."""
        group = self._open_group()
        if group.error is not None:
            raise group.error
        chunk = self._engine.make_chunk(group, job, capture=True)
        self._engine.check_room(chunk)
        if self._use is not _BEING_READ:
            self._use = _Use.UNREAD
        elif chunk.options.priority:
            # The program steers by its results, so the workers must not run far ahead of it.
            scheduler = self._engine.scheduler
            workers = len(scheduler.workers) or 1
            leeway = scheduler.sizer.leeway(group.lane.backlog, workers)
            self._stream.limit_to(4 * workers * (1 + leeway))
        if self._journal is not None:
            in_reaction = (
                current_handling.get() is not None or self._loop.current_task() in self._readers
            )
            return self._journal.submit(chunk, job, in_reaction)
        self._engine.add(chunk)
        return chunk.first

    def cancel(self, job_id: int | None = None) -> None:
        """Withdraw one job or, with no id, all jobs and the rest of the input.

        A waiting job never starts. A running one gets `JobCancelled` at its next call on its
        worker, and its result is dropped. A job that has ended is left alone, and so are the jobs
        that the one job has submitted. The queue stays open for new jobs.
        """
        group = self._open_group()
        if job_id is None:
            if self._use is not _Use.READ_TO_THE_END:
                self._use = _BEING_READ  # Nobody need be warned of unread jobs.
            self._reader.stop()
            group.withdraw_all()
        else:
            group.withdraw(operator.index(job_id))
        if self._journal is not None:
            self._journal.cancel(job_id)

    async def _wait_for_result(self) -> bool:
        """Returns False once no result is left to come."""
        group = self._open_group()
        stream = self._stream
        was_at_its_end = self._use is _Use.READ_TO_THE_END
        self._use = _BEING_READ
        while not stream.buffer:
            if group.error is not None:
                raise group.error
            if self._open_group().quiet:
                is_news = self._use is not _Use.READ_TO_THE_END and not was_at_its_end
                if self._journal is not None and is_news:
                    self._journal.drained()
                self._use = _Use.READ_TO_THE_END
                return False
            stream.note_reader_waits(True)
            try:
                await group.changed()
            finally:
                stream.note_reader_waits(False)
        return True

    def _come_back(self) -> None:
        """The current task has finished with its last result."""
        if self._journal is not None and self._group is not None and not self._group.ended:
            self._journal.reader_is_back(self._loop.current_task())

    def _take(self) -> R:
        group = self._open_group()
        was_full = self._stream.full
        result: R = self._stream.take()
        if self._journal is not None:
            self._journal.reader_takes_a_result(self._loop.current_task())
        if was_full and not self._stream.full:
            group.resume(Pause.UNREAD_RESULTS)
        if self._stream.limits_input:
            group.read_on()
        return result

    def _open_group(self) -> JobGroup:
        group = self._group
        if group is None or group.closed:
            raise RuntimeError("use a queue inside `async with boss.queue(...) as queue:`")
        self._engine.check_usable()
        return group
