"""What a program can do on rank 0."""

from __future__ import annotations

import operator
import os
from collections.abc import AsyncIterable, Callable, Iterable
from contextlib import closing
from typing import Any, Literal, TypeVar

from anyio.lowlevel import checkpoint_if_cancelled

from .._job import Info, Job, Task, as_template, check_key, not_a_job
from .._observers.events import EventStream
from .._scheduler.work import Backlog
from .._shared import Shared
from .census import WorkerInfo
from .core.group import JobGroup
from .imap import Values
from .jobs.calls import AwaitedCall
from .jobs.collectors import AsTheyFinish, ByRank, InInputOrder
from .jobs.inputs import InputReader, JobReader
from .jobs.map_inputs import AnyIterable, MapReader
from .jobs.ordering import Ordering
from .journal.of_calls import CallJournal
from .journal.of_queues import JournalPath, QueueJournal
from .queue import Queue
from .services import Services
from .tasks.handlers import Handler, registering

R = TypeVar("R")


class Boss:
    """Runs jobs on the workers. Any number of its calls may be under way at once."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._engine = services.engine
        self._call_journals: dict[str, CallJournal] = {}  # They are by their absolute path.

    async def run_jobs(
        self,
        jobs: Iterable[Job[R | None]] | AsyncIterable[Job[R | None]],
        *,
        journal: JournalPath = None,
    ) -> list[R]:
        """Run the jobs and all that they submit. Returns the results that are not None."""
        with closing(self._engine.open_group(collector := AsTheyFinish())) as group:
            await self._drain(group, JobReader(self._engine, group, jobs), journal)
            return collector.results

    async def map(
        self, fn: Callable[..., R] | Job[R], *iterables: AnyIterable, journal: JournalPath = None
    ) -> list[R]:
        """One value for each input, in input order. The first error is raised at once.

        With a `Job` in place of the function, each input is added to its arguments.
        """
        _check_has_input("map", iterables)
        ordering = Ordering()
        with closing(self._engine.open_group(InInputOrder(ordering))) as group:
            reader = MapReader.of_iterables(self._engine, group, as_template(fn), iterables)
            await self._drain(group, reader, journal)
        return list(ordering.due)

    def imap(
        self,
        fn: Callable[..., R] | Job[R],
        *iterables: AnyIterable,
        buffersize: int | None = None,
        unordered: bool = False,
        journal: JournalPath = None,
    ) -> Values[R]:
        """As `map`, for `async with`. It gives each value as soon as that is due.

        An error of a job or of the input is raised at its place. At most `buffersize` inputs have
        been read whose values have not been taken.
        """
        self._engine.check_usable()
        _check_has_input("imap", iterables)
        return Values(self._services, fn, iterables, buffersize, unordered, journal)

    async def call(self, job: Job[R], *, journal: JournalPath = None) -> R:
        """The job's value, once it and all that it submitted have ended.

        A call that the journal has finished gives its old value, and does not run.
        """
        await checkpoint_if_cancelled()
        call = AwaitedCall(self._engine.loop)
        if journal is None:
            calls = self._services.calls
            try:
                calls.add(call, job)
                await call.event.wait()
            finally:
                calls.withdraw(call)
        else:
            await self._call_with_a_journal(call, job, os.fsdecode(journal))
        if call.error is not None:
            raise call.error
        value: R = call.value
        return value

    def queue(
        self,
        jobs: Iterable[Job[Any]] | AsyncIterable[Job[Any]] = (),
        errors: Literal["raise", "collect"] = "raise",
        *,
        journal: JournalPath = None,
        rerun_failed: bool = False,
        buffersize: int | None = None,
    ) -> Queue[Any]:
        """The streaming form, for `async with`.

        The input is read only while fewer than `buffersize` jobs are unfinished or results unread.
        """
        self._engine.check_usable()
        return Queue(self._services, jobs, errors, journal, rerun_failed, buffersize)

    def on(self, task_type: type[Task[Any]]) -> Callable[[Handler], Handler]:
        """Register the handler of a task type and its subclasses, `def` or `async def`."""
        self._engine.check_usable()
        return registering(self._services.tasks.registered, task_type, "boss")

    async def share(self, value: R, *, key: str | None = None) -> Shared[R]:
        """Send a value to all workers once. It stays until it is released or the boss closes.

        In a journal, `key` stands for the value in place of its content.
        """
        self._engine.check_usable()
        return await self._services.shares.share(value, check_key(key))

    async def broadcast(self, job: Job[R]) -> list[R]:
        """Run the job once on every worker that is not retired. The values come in rank order."""
        if not isinstance(job, Job):
            raise not_a_job(job)
        engine = self._engine
        workers = engine.scheduler.available
        with closing(engine.open_group(collector := ByRank(workers))) as group:
            # With no worker left, one job is added all the same, and so fails the group.
            for rank in sorted(workers) or [1]:
                engine.add(engine.make_chunk(group, job.options(worker=rank), capture=False), rank)
            await group.finish()
            return [value for _, value in sorted(collector.results.items())]

    def info(self) -> Info:
        """Jobs not yet started, workers at work, and workers alive."""
        self._engine.check_usable()
        return self._engine.info()

    def workers(self) -> list[WorkerInfo]:
        """What each living worker is doing, in rank order. It sends no message."""
        self._engine.check_usable()
        return self._services.census.workers()

    def retire(self, rank: int) -> None:
        """That worker finishes its running job, and gets no other from this boss.

        A job that can then run nowhere fails with `WorkerLostError`. Nothing happens if the worker
        has been retired already, or is gone.
        """
        self._engine.check_usable()
        size = self._engine.pool.transport.size
        if not 0 < operator.index(rank) < size:
            raise ValueError(f"cannot retire rank {rank}: the workers are 1 to {size - 1}")
        self._services.losses.retire(operator.index(rank))

    def events(self) -> EventStream:
        """Typed events, for `async with`. They cost nothing while nobody listens."""
        self._engine.check_usable()
        return EventStream(self._engine.observers)

    async def _call_with_a_journal(self, call: AwaitedCall, job: Job[Any], path: str) -> None:
        self._engine.check_usable()
        journal = self._journal_at(path)
        journalled = journal.add(call, job)
        try:
            await call.event.wait()
        finally:
            journal.withdraw(journalled)

    def _journal_at(self, path: str) -> CallJournal:
        """It opens at the first call, and closes with the boss."""
        key = os.path.abspath(path)
        if key not in self._call_journals:
            self._call_journals[key] = CallJournal(
                self._services, key, Backlog(), has_callers_on_the_loop=True
            )
        return self._call_journals[key]

    async def _drain(self, group: JobGroup, reader: InputReader, path: JournalPath) -> None:
        try:
            await self._run_to_the_end(group, reader, path)
        finally:
            group.close()
            await reader.wait_until_closed()

    async def _run_to_the_end(
        self, group: JobGroup, reader: InputReader, path: JournalPath
    ) -> None:
        if path is None:
            reader.start()
            return await group.finish()
        journal = QueueJournal(self._services, path)
        finished = False
        await journal.open(group, reader, shows_results=False)
        try:
            reader.start(journal)
            await group.finish()
            finished = True
        finally:
            group.close()
            await journal.close(completed=finished, check=finished)


def _check_has_input(method: str, iterables: tuple[AnyIterable, ...]) -> None:
    if not iterables:
        raise TypeError(f"{method} needs at least one iterable. Write boss.{method}(fn, inputs).")
