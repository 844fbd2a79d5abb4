"""Reads a group's input lazily: a little ahead of the workers, and never for long at a time."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator, Sized
from itertools import islice
from operator import length_hint
from typing import Any, Protocol, cast

import anyio

from ..._errors import AiompqError, SerializationError
from ..._job import DEFAULT_OPTIONS, Failure, Job, check_function, priority_of
from ..._protocol.calls import dump_arguments, dump_function
from ..._protocol.messages import BOSS, LARGEST_CHUNK
from ..._protocol.payload import captured, weigh
from ..._scheduler.sizing import BATCH_BYTES
from ..._scheduler.work import Chunk
from ..._system import system
from ..core.engine import Engine
from ..core.group import JobGroup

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

    def recogniser(self, fn: Callable[..., Any], mapped: bool) -> Callable[[Job[Any]], Any]:
        """What it returns for each job, as the job is read, is then passed to `take`."""

    def take(self, chunk: Chunk, index: int | None, matches: list[Any]) -> int: ...
    def input_ended(self) -> None: ...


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
        self.stopped = False

    @property
    def unread(self) -> int | None:
        return None if self._length is None else max(self._length - self._index, 0)

    def start(self, intake: Intake | None = None) -> None:
        self._intake = intake
        self._group.begin_input(self)
        self._group.at_end(self.stop)
        self._engine.loop.spawn(self._run)

    def stop(self) -> None:
        if not self.stopped:
            self.stopped = True
            self._scope.cancel()
            self._group.end_input()

    def read_on(self) -> None:
        if self._room is not None and self._has_room():
            self._room.set()
            self._room = None
            self._engine.loop.note_woken_task()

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
            has_more = self._read(min(step, self._ahead()))
            was_quick = system.clock.now() - began < _STEP_SECONDS
            was_small = lane.weight - weight_before < _STEP_BYTES
            step = min(2 * step, LARGEST_CHUNK) if was_quick and was_small else max(step // 2, 1)

    async def _run(self) -> None:
        with self._scope:
            try:
                if not self.stopped:
                    await self._read_all()
                if self._intake and not self.stopped:
                    self._intake.input_ended()
            except anyio.get_cancelled_exc_class():
                if self.stopped:
                    raise
                self._group.fail(AiompqError("the queue's input was cancelled"))
            except Exception as error:
                self._group.fail(error)
        self.stop()

    def _ahead(self) -> int:
        scheduler = self._engine.scheduler
        wanted = 3 * len(scheduler.workers) * scheduler.sizer.jobs_per_batch(self._function)
        return min(max(wanted, _LEAST_AHEAD), self._engine.options.max_queued // 4 + 1)

    def _has_room(self) -> bool:
        lane = self._group.lane
        if self._intake and self._intake.behind:
            return True
        if lane.backlog.pauses:
            return False
        is_short = lane.waiting < self._ahead() and lane.weight < _MOST_BYTES_AHEAD
        return is_short or not lane.waiting

    async def _wait_for_room(self) -> None:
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
        try:
            async for job in self._source:
                self._take([job])
                await self._wait_for_room()
        finally:
            if isinstance(self._source, AsyncGenerator):
                with anyio.move_on_after(self._engine.options.grace, shield=True):
                    await self._source.aclose()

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


class MapReader(InputReader):
    """Makes no job objects: the arguments that are read in one go become one chunk."""

    def __init__(
        self,
        engine: Engine,
        group: JobGroup,
        fn: Callable[..., Any],
        rows: Iterator[tuple[Any, ...]],
        capture: bool,
        length: int | None,
    ) -> None:
        super().__init__(engine, group, length)
        check_function(fn)
        self._fn = fn
        self._rows = rows
        self._capture = capture

    def start(self, intake: Intake | None = None) -> None:
        # Both are taken at one moment, because the program may change what the function carries.
        self._function, self._code = dump_function(self._fn)
        self._recognise = intake.recogniser(self._fn, True) if intake else None
        super().start(intake)

    def _read(self, count: int) -> bool:
        name = self._function
        no_kwargs: dict[str, Any] = {}
        items = []
        matches = []
        for args in islice(self._rows, count):
            item = dump_arguments(name, args, no_kwargs)
            items.append(captured(item) if self._capture else item)
            if self._recognise is not None:
                matches.append(self._recognise(Job(self._fn, *args)))
        has_more = len(items) == count
        lane = self._group.lane
        if items:
            self._add(Chunk(lane, name, self._code, DEFAULT_OPTIONS, items, weigh(items)), matches)
        return has_more


def length_of(iterables: Iterable[object]) -> int | None:
    """That of the shortest, if all know theirs. It only serves to show how far a run is."""
    try:
        return min(len(cast(Sized, iterable)) for iterable in iterables)
    except Exception:
        return None


def _by_priority(jobs: Iterable[Any]) -> list[Any]:
    """A list is read lazily too, so its urgent jobs have to come first."""
    return sorted(jobs, key=lambda job: -priority_of(job))
