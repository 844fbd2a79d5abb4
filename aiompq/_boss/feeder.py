"""Reads a queue's input lazily: a little ahead of the workers, and never for long at a time."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator
from itertools import islice
from time import monotonic
from typing import Any, Protocol

import anyio

from .._errors import AiompqError, SerializationError
from .._job import DEFAULT_OPTIONS, Failure, Job, check_function
from .._protocol.calls import Item, dump_arguments, dump_function
from .._protocol.messages import BOSS, LONGEST_RUN
from .._protocol.payload import NUMBERS, Bulk, weigh
from .._scheduler.work import Run
from .poller import Poller
from .sinks import Sink

_LEAST_AHEAD = 1024
_MOST_BYTES_AHEAD = 16 * 1024 * 1024
_CHUNK_SECONDS = 0.5e-3
_CHUNK_BYTES = 256 * 1024


class Intake(Protocol):
    """Takes the inputs in the engine's place, as a journal does, to run only the unfinished."""

    @property
    def behind(self) -> bool:
        """Whether the input has to be read on, however many jobs are waiting."""

    def recogniser(self, fn: Callable[..., Any], mapped: bool) -> Callable[[Job[Any]], Any]:
        """What it returns for each job, as the job is read, is then passed to `take`."""

    def take(self, run: Run, index: int | None, matches: list[Any]) -> int: ...
    def input_ended(self) -> None: ...


class Feeder:
    is_async = False

    def __init__(self, sink: Sink, poller: Poller) -> None:
        self._sink = sink
        self._poller = poller
        self._scope = anyio.CancelScope()
        self._room: anyio.Event | None = None
        self._intake: Intake | None = None
        self._function = ""
        self._index = 0
        self._chunk = 16
        self.stopped = False

    def start(self, intake: Intake | None = None) -> None:
        sink = self._sink
        self._intake = intake
        sink.holds += 1
        sink.on_room = self._wake
        sink.at_end(self.stop)
        self._poller.spawn(self._run)

    def stop(self) -> None:
        if not self.stopped:
            self.stopped = True
            self._scope.cancel()
            self._sink.on_room = None
            self._sink.release()

    def _read(self, count: int) -> bool:
        """Queue up to `count` inputs. Returns whether there may be more."""
        raise NotImplementedError

    async def _feed(self) -> None:
        lane, more = self._sink.lane, True
        while more:
            await self._wait_for_room()
            began, weight = monotonic(), lane.weight
            more = self._read(min(self._chunk, self._ahead()))
            cheap = monotonic() - began < _CHUNK_SECONDS and lane.weight - weight < _CHUNK_BYTES
            self._chunk = min(2 * self._chunk, LONGEST_RUN) if cheap else max(self._chunk // 2, 1)

    async def _run(self) -> None:
        with self._scope:
            try:
                if not self.stopped:
                    await self._feed()
                if self._intake and not self.stopped:
                    self._intake.input_ended()
            except anyio.get_cancelled_exc_class():
                if self.stopped:
                    raise
                self._sink.fail(AiompqError("the queue's input was cancelled"))
            except Exception as error:
                self._sink.fail(error)
        self.stop()

    def _ahead(self) -> int:
        engine = self._sink.engine
        batches = 3 * len(engine.scheduler.slots)
        wanted = max(_LEAST_AHEAD, batches * engine.scheduler.sizer.jobs_per_batch(self._function))
        return min(wanted, engine.options.max_queued // 4 + 1)

    def _has_room(self) -> bool:
        lane = self._sink.lane
        if self._intake and self._intake.behind:
            return True
        return not lane.backlog.paused and (
            not lane.waiting or (lane.waiting < self._ahead() and lane.weight < _MOST_BYTES_AHEAD)
        )

    async def _wait_for_room(self) -> None:
        if self._poller.starved or self.stopped:
            await self._poller.breathe()
        while not self._has_room():
            self._room = anyio.Event()
            await self._room.wait()

    def _wake(self) -> None:
        if self._room is not None and self._has_room():
            self._room.set()
            self._room = None
            self._sink.engine.woke = True

    def _add(self, run: Run, matches: list[Any]) -> None:
        if not self.stopped:
            self._function = run.function
            index, self._index = self._index, self._index + len(run.items)
            if self._intake is None:
                self._sink.engine.add(run, index)
            else:
                self._intake.take(run, index, matches)


class JobFeeder(Feeder):
    def __init__(
        self, sink: Sink, poller: Poller, jobs: Iterable[Any] | AsyncIterable[Any]
    ) -> None:
        super().__init__(sink, poller)
        self._capture = not isinstance(jobs, (list, tuple))
        if isinstance(jobs, AsyncIterable):
            self.is_async, self._source = True, jobs
        elif isinstance(jobs, Iterable):
            self._jobs = iter(jobs if self._capture else _by_priority(jobs))
        else:
            raise TypeError(f"expected an iterable of jobs, not {jobs!r}. Write [Job(fn, *args)].")

    async def _feed(self) -> None:
        if not self.is_async:
            return await super()._feed()
        try:
            async for job in self._source:
                self._take(job)
                await self._wait_for_room()
        finally:
            if isinstance(self._source, AsyncGenerator):
                with anyio.move_on_after(self._sink.engine.options.grace, shield=True):
                    await self._source.aclose()

    def _read(self, count: int) -> bool:
        lane, taken = self._sink.lane, 0
        heavy, late = lane.weight + _CHUNK_BYTES, monotonic() + _CHUNK_SECONDS
        for job in islice(self._jobs, count):
            self._take(job)
            taken += 1
            if self.stopped or lane.weight > heavy or monotonic() > late:
                return not self.stopped
        return taken == count

    def _take(self, job: Job[Any]) -> None:
        try:
            run = self._sink.make_run(job, self._capture)
        except SerializationError as error:
            self._sink.note_failure(Failure(job, error, BOSS))
            return
        self._add(run, [self._intake.recogniser(job.fn, False)(job)] if self._intake else [])


class MapFeeder(Feeder):
    """Makes no job objects: a chunk of arguments becomes one run."""

    def __init__(
        self,
        sink: Sink,
        poller: Poller,
        fn: Callable[..., Any],
        iterables: tuple[Iterable[Any], ...],
    ) -> None:
        super().__init__(sink, poller)
        check_function(fn)
        if not iterables:
            raise TypeError("map needs at least one iterable. Write boss.map(fn, inputs).")
        self._fn = fn
        self._function, self._code = dump_function(fn)
        self._single = len(iterables) == 1
        self._inputs: Iterator[Any] = iter(iterables[0]) if self._single else zip(*iterables)  # noqa: B905
        # Anything else may fill the same array again for its next item.
        self._capture = any(
            type(i).__name__ not in ("list", "tuple", "range", "ndarray") for i in iterables
        )
        self._chunk = 1

    def start(self, intake: Intake | None = None) -> None:
        if intake is not None:
            # Both at one moment, because the program may have changed what the function carries.
            self._function, self._code = dump_function(self._fn)
            self._recognise = intake.recogniser(self._fn, True)
        super().start(intake)

    def _read(self, count: int) -> bool:
        dump, inputs, items, matches = self._dump, islice(self._inputs, count), [], []
        if self._intake is not None:
            for row in inputs:
                items.append(dump(args := (row,) if self._single else row))
                matches.append(self._recognise(Job(self._fn, *args)))
        elif self._single:
            items = [x if type(x) in NUMBERS else dump((x,)) for x in inputs]
        else:
            items = [dump(args) for args in inputs]
        more = len(items) == count
        if items:
            lane = self._sink.lane
            self._add(
                Run(lane, self._function, self._code, DEFAULT_OPTIONS, items, weigh(items)), matches
            )
        return more

    def _dump(self, args: tuple[Any, ...]) -> Item:
        item = dump_arguments(self._function, args, {})
        return item.copy() if self._capture and isinstance(item, Bulk) else item


def _by_priority(jobs: Iterable[Any]) -> Iterable[Any]:
    """A list is read lazily too, so its urgent jobs have to come first."""
    jobs = list(jobs)
    if any(getattr(job, "_options", DEFAULT_OPTIONS).priority for job in jobs):
        jobs.sort(key=lambda job: -getattr(job, "_options", DEFAULT_OPTIONS).priority)
    return jobs
