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
from .journal.of_calls import CallJournal
from .journal.of_queues import JournalPath, QueueJournal
from .queue import Queue
from .services import Services
from .tasks.handlers import Handler, registering

R = TypeVar("R")


class Boss:
    """Runs jobs on the workers. `aiompq.run` passes one to `main`, and `open_boss` gives one.

    Use `map` or `imap` for one function on many inputs, `call` for one job, and `run_jobs` or
    `queue` for jobs that submit further jobs. Any number of these may be under way at once.
    Cancelling one withdraws its jobs, and the boss stays usable.

    A boss belongs to the thread of its event loop.
    """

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
        """Run the jobs and all that they submit, and return the results that are not None.

        The results are in the order in which the jobs finished. The first exception of a job is
        raised here, and the other jobs are withdrawn.

        jobs: an iterable or async iterable of `Job`. It is read as the workers need more.
        journal: the path of a file that remembers finished jobs. When the program is started again,
            those give their old results and do not run.
        """
        with closing(self._engine.open_group(collector := AsTheyFinish())) as group:
            await self._drain(group, JobReader(self._engine, group, jobs), journal)
            return collector.results

    async def map(
        self, fn: Callable[..., R] | Job[R], *iterables: AnyIterable, journal: JournalPath = None
    ) -> list[R]:
        """Run `fn` on each input, and return a list of the values in input order.

        The first exception of a job is raised here at once, and the other jobs are withdrawn.

        fn: a function, or a `Job`. Each input is added to such a job's arguments, and its options
            hold: `boss.map(Job(fit, model).options(retries=2), spectra)`.
        iterables: one for each argument, as for the built-in `map`. They may be async.
        journal: the path of a file that remembers finished jobs. When the program is started again,
            those give their old values and do not run.
        """
        _check_has_input("map", iterables)
        collector = InInputOrder()
        with closing(self._engine.open_group(collector)) as group:
            reader = MapReader.of_iterables(self._engine, group, as_template(fn), iterables)
            await self._drain(group, reader, journal)
        return collector.values

    def imap(
        self,
        fn: Callable[..., R] | Job[R],
        *iterables: AnyIterable,
        buffersize: int | None = None,
        unordered: bool = False,
        journal: JournalPath = None,
    ) -> Values[R]:
        """Run `fn` on each input, and give each value as soon as it is due.

            async with boss.imap(fn, inputs) as values:
                async for value in values:
                    ...

        There is one value for each input, None too, in input order. An exception of a job or of the
        input is raised at its place. Leaving the block withdraws the jobs that are left.

        fn: a function, or a `Job`, to whose arguments each input is added.
        iterables: one for each argument. They may be async, such as another `imap`'s values.
        buffersize: the most inputs that have been read and whose values have not been taken. By
            default about 1,024 values or 64 MiB wait, beside what keeps the workers busy.
        unordered: give the values as their jobs finish.
        journal: the path of a file that remembers finished jobs. When the program is started again,
            all values come again, but those jobs do not run.
        """
        self._engine.check_usable()
        _check_has_input("imap", iterables)
        return Values(self._services, fn, iterables, buffersize, unordered, journal)

    async def call(self, job: Job[R], *, journal: JournalPath = None) -> R:
        """Run one job and return its value, once it and all that it submitted have ended.

        An exception of any of those jobs is raised here. Cancelling the await withdraws them. Await
        several calls at once to keep several workers busy.

        journal: the path of a file that remembers finished calls, which any number of calls may
            share. When the program is started again, those give their old values in their old
            order, and do not run. A call that has failed runs again.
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
        """Run jobs and all that they submit, and give their results as they come.

            async with boss.queue(jobs) as queue:
                async for result in queue:
                    ...

        Results that are None are left out. The program may add jobs with `queue.submit` at any
        time. Leaving the block withdraws the jobs that are left.

        jobs: an iterable or async iterable of `Job`. It is read as the workers need more.
        errors: with "raise", the first exception of a job ends the queue and is raised to its
            reader. With "collect", failed jobs go to `queue.failures` and the others go on.
        journal: the path of a file that remembers finished jobs. When the program is started again,
            their results, tasks and collected failures come again, and they do not run.
        rerun_failed: run the failed jobs that the journal has collected again.
        buffersize: read `jobs` only while fewer than so many are unfinished or results unread.
        """
        self._engine.check_usable()
        return Queue(self._services, jobs, errors, journal, rerun_failed, buffersize)

    def on(self, task_type: type[Task[Any]]) -> Callable[[Handler], Handler]:
        """Return a decorator that registers the handler of a `Task` type and its subclasses.

            @boss.on(Found)
            def found(task): ...

        The handler is a `def` or an `async def`, and runs on the boss when a job calls `worker.ask`
        or `worker.tell`. Its value is the reply to an ask. One worker's tasks are handled one at a
        time and in order.
        """
        self._engine.check_usable()
        return registering(self._services.tasks.registered, task_type, "boss")

    async def share(self, value: R, *, key: str | None = None) -> Shared[R]:
        """Send a value to the workers once, and return a small handle to put into jobs.

        A job reads `handle.value`. From 1 MiB on, a host keeps one copy for all its workers, and
        its large arrays are read-only there. The value stays until `await handle.release()`, or
        until the boss closes.

        key: a name that stands for the value in a journal, in place of its content.
        """
        self._engine.check_usable()
        return await self._services.shares.share(value, check_key(key))

    async def broadcast(self, job: Job[R]) -> list[R]:
        """Run the job once on each worker that is not retired. Returns the values in rank order."""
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
        """Count the jobs that have not started, the workers at work and the living workers.

        Input that has not been read yet is not counted. Retired workers are.
        """
        self._engine.check_usable()
        return self._engine.info()

    def workers(self) -> list[WorkerInfo]:
        """Return what each living worker is doing, in rank order. This sends no message."""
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
        """Listen to what happens to the jobs and workers of this boss.

            async with boss.events() as events:
                async for event in events:
                    ...

        An event is a `JobSubmitted`, `JobStarted`, `JobFinished`, `JobFailed`, `JobDropped` or
        `WorkerLost`. A slow listener never slows the run. Once 65,536 events wait for it, it gets
        one `EventsDropped` in place of further job events.
        """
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
        await journal.open(group, reader, unread=None)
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
