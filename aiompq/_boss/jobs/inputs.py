"""Reads a group's input lazily: a little ahead of the workers, and never for long at a time."""

from __future__ import annotations

import asyncio
import logging
import math
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Sized
from itertools import islice
from operator import length_hint
from typing import Any, Protocol, cast

import anyio

from ..._errors import AiompqError, SerializationError
from ..._job import Failure, Job, priority_of
from ..._protocol.messages import BOSS, LARGEST_CHUNK
from ..._scheduler.sizing import BATCH_BYTES
from ..._scheduler.work import Chunk
from ..._system import system
from ..core.engine import Engine
from ..core.group import JobGroup

_log = logging.getLogger("aiompq")

_LEAST_AHEAD = 1024
_MOST_BYTES_AHEAD = 16 * 1024 * 1024
# About so much is read in one go.
_STEP_SECONDS = 0.5e-3
_STEP_BYTES = 256 * 1024


class Intake(Protocol):
    """Takes the inputs in the engine's place, as a journal does, to run only the unfinished."""

    @property
    def behind(self) -> bool:
        """Whether the input has to be read on, however many jobs are waiting."""

    @property
    def has_new_jobs(self) -> bool:
        """Whether the program has given any job that no earlier run had."""

    @property
    def is_unchecked(self) -> bool:
        """Whether it may still refuse this input. No job runs meanwhile."""

    def recogniser(self, fn: Callable[..., Any], mapped: bool) -> Callable[[Job[Any]], Any]:
        """What it returns for each job, as the job is read, is then passed to `take`."""

    def take(self, chunk: Chunk, index: int | None, matches: list[Any]) -> int: ...
    def input_ended(self) -> None: ...


class Stoppable:
    """It is a source that has jobs of its own, which are in vain once its reader has given up."""

    def _stop_for_its_reader(self) -> None:
        raise NotImplementedError


class InputReader:
    is_async = False

    def __init__(self, engine: Engine, group: JobGroup, length: int | None) -> None:
        self._length = length
        self._engine = engine
        self._group = group
        self._scope = anyio.CancelScope()
        self._room: anyio.Event | None = None
        self._intake: Intake | None = None
        self._function = ""
        self._index = 0
        self._reading_task: object = None  # There is one while an async source is being read.
        self._has_closed = anyio.Event()
        self._has_read_all = False
        self.stopped = False

    @property
    def unread(self) -> int | None:
        return None if self._length is None else max(self._length - self._index, 0)

    @property
    def may_change(self) -> bool:
        """Whether a resume may leave out old inputs."""
        return False

    def start(self, intake: Intake | None = None) -> None:
        self._intake = intake
        self._group.begin_input(self)
        self._group.at_end(self.stop)
        self._engine.loop.spawn(self._run)

    def stop(self) -> None:
        if not self.stopped:
            self.stopped = True
            self._cancel_the_reading()
            for source in () if self._has_read_all else self._async_sources():
                if isinstance(source, Stoppable):
                    source._stop_for_its_reader()
            self._group.end_input()
            # A reader may be waiting for the value before an error, with no job left to end.
            self._group.notify()

    async def wait_until_closed(self) -> None:
        """An async source may need what the program is about to close, such as a database."""
        if self.is_async and self.stopped and self._engine.loop.has_poller:
            with anyio.move_on_after(2 * self._engine.options.grace, shield=True):
                await self._has_closed.wait()

    @property
    def is_held_back(self) -> bool:
        """Only a further value could make room for the input that a replay waits for."""
        return not (self._has_room_to_catch_up() or self._group.collector.unread)

    def _cancel_the_reading(self) -> None:
        """asyncio's own cancellation comes only once, so that a source's clean-up may await."""
        task = self._reading_task
        if isinstance(task, asyncio.Task) and task is not self._engine.loop.current_task():
            self._scope.deadline = anyio.current_time() + self._engine.options.grace
            task.cancel()
        else:
            self._scope.cancel()

    def read_on(self) -> None:
        if self._room is not None and self._has_room():
            self._room.set()
            self._room = None
            self._engine.loop.note_woken_task()

    def _async_sources(self) -> Iterable[object]:
        return ()

    def _read(self, count: int) -> bool:
        """Queue up to `count` inputs. Returns whether there may be more."""
        raise NotImplementedError

    async def _read_all(self) -> None:
        lane = self._group.lane
        has_more = True
        step = 1
        while has_more:
            await self._wait_for_room()
            began = system.clock.now()
            weight_before = lane.weight
            has_more = self._read(int(min(step, self._ahead(), self._collectors_room())))
            was_quick = system.clock.now() - began < _STEP_SECONDS
            was_small = lane.weight - weight_before < _STEP_BYTES
            step = min(2 * step, LARGEST_CHUNK) if was_quick and was_small else max(step // 2, 1)

    async def _run(self) -> None:
        with self._scope:
            try:
                await self._read_and_close()
            except anyio.get_cancelled_exc_class():
                if self._scope.cancel_called:
                    raise
                self._on_error(AiompqError("the input was cancelled"), is_worth_a_log=False)
            except Exception as error:
                self._on_error(error, is_worth_a_log=True)
        self.stop()
        self._has_closed.set()

    async def _read_and_close(self) -> None:
        self._reading_task = self._engine.loop.current_task() if self.is_async else None
        try:
            if not self.stopped:
                await self._read_all()
            self._has_read_all = not self.stopped
        finally:
            self._reading_task = None
            for source in self._async_sources():
                if isinstance(source, AsyncGenerator):
                    with anyio.move_on_after(self._engine.options.grace, shield=True):
                        await source.aclose()
        if self._intake and not self.stopped:
            self._intake.input_ended()

    def _on_error(self, error: Exception, is_worth_a_log: bool) -> None:
        if not self.stopped:
            # An error cannot wait for the values before it, if their jobs must not run.
            may_wait = self._intake is None or not self._intake.is_unchecked
            if not (may_wait and self._group.collector.absorb_input_error(self._index, error)):
                self._group.fail(error)
        elif is_worth_a_log and self.is_async:
            _log.error("aiompq: an input has raised an error while it was closed", exc_info=error)

    def _collectors_room(self) -> float:
        if self._intake and self._intake.behind:
            return math.inf
        return self._group.collector.room(self._group.lane, self._index)

    def _ahead(self) -> int:
        scheduler = self._engine.scheduler
        wanted = 3 * len(scheduler.workers) * scheduler.sizer.jobs_per_batch(self._function)
        return min(max(wanted, _LEAST_AHEAD), self._engine.options.max_queued // 4 + 1)

    def _has_room(self) -> bool:
        lane = self._group.lane
        if self._intake and self._intake.behind:
            return self._has_room_to_catch_up()
        if lane.backlog.pauses or self._group.collector.room(lane, self._index) < 1:
            return False
        is_short = lane.waiting < self._ahead() and lane.weight < _MOST_BYTES_AHEAD
        return is_short or not lane.waiting

    def _has_room_to_catch_up(self) -> bool:
        """The input that a replay waits for may never come, so new ones have the usual limit.

        The default limit follows the number of workers and their pace. So an earlier run may have
        read further ahead, and this one has to do the same to show its values in their old order.
        """
        collector = self._group.collector
        if not self.may_change or collector.room(self._group.lane, self._index) >= 1:
            return True
        assert self._intake is not None
        return not (collector.is_sized_by_the_program or self._intake.has_new_jobs)

    async def _wait_for_room(self) -> None:
        if self.stopped:
            self._scope.cancel()  # A source may have swallowed the first cancellation.
        if self._engine.loop.starved or self.stopped:
            await self._engine.loop.breathe()
        while not self._has_room():
            self._room = anyio.Event()
            await self._room.wait()

    def _add(self, chunk: Chunk, matches: list[Any]) -> None:
        if not self.stopped:
            self._function = chunk.function
            index = self._index
            self._index += len(chunk.items)
            if self._intake is None:
                self._engine.add(chunk, index)
            else:
                self._intake.take(chunk, index, matches)


class JobReader(InputReader):
    def __init__(
        self,
        engine: Engine,
        group: JobGroup,
        jobs: Iterable[Any] | AsyncIterable[Any],
        failures: list[Failure] | None = None,
    ) -> None:
        """A job that cannot be pickled goes to `failures` or, with none, fails the group."""
        super().__init__(engine, group, length_of([jobs]))
        self._failures = failures
        self._sorted: list[Any] = []
        self._capture = not isinstance(jobs, (list, tuple))
        if isinstance(jobs, AsyncIterable):
            self.is_async = True
            self._source = jobs
        elif isinstance(jobs, Iterable):
            self._sorted = [] if self._capture else _by_priority(jobs)
            self._jobs = iter(jobs if self._capture else self._sorted)
        else:
            raise TypeError(f"expected an iterable of jobs, not {jobs!r}. Write [Job(fn, *args)].")

    def highest_unread(self) -> float | None:
        """The priority of the next input, if the input is a list."""
        left = length_hint(self._jobs) if self._sorted and not self.stopped else 0
        return priority_of(self._sorted[-left]) if left else None

    async def _read_all(self) -> None:
        if not self.is_async:
            return await super()._read_all()
        await self._wait_for_room()
        async for job in self._source:
            self._take([job])
            await self._wait_for_room()

    def _async_sources(self) -> Iterable[object]:
        return [self._source] if self.is_async else []

    def _read(self, count: int) -> bool:
        taken = self._take(islice(self._jobs, count))
        is_exhausted = taken is not None and taken < count
        return not (is_exhausted or self.stopped)

    def _take(self, jobs: Iterable[Job[Any]]) -> int | None:
        """Returns how many there were, or None if it has left some for later."""
        joined: Chunk | None = None  # Neighbours of one kind are queued together.
        taken = 0
        late = system.clock.now() + _STEP_SECONDS
        intake = self._intake
        try:
            for job in jobs:
                taken += 1
                try:
                    chunk = self._engine.make_chunk(self._group, job, self._capture)
                except SerializationError as error:
                    if self._failures is None:
                        raise
                    self._failures.append(Failure(job, error, BOSS))
                    continue
                if intake is not None:
                    self._add(chunk, [intake.recogniser(job.fn, False)(job)])
                elif joined is None or not joined.join(chunk, BATCH_BYTES):
                    if joined is not None:
                        self._add(joined, [])
                    joined = chunk
                if self.stopped or chunk.weight > BATCH_BYTES or system.clock.now() > late:
                    return None
            return taken
        finally:
            if joined is not None:
                self._add(joined, [])


def length_of(iterables: Iterable[object]) -> int | None:
    """That of the shortest, if all know theirs. It only serves to show how far a run is."""
    try:
        return min(len(cast(Sized, iterable)) for iterable in iterables)
    except Exception:
        return None


def _by_priority(jobs: Iterable[Any]) -> list[Any]:
    """A list is read lazily too, so its urgent jobs have to come first."""
    return sorted(jobs, key=lambda job: -priority_of(job))
