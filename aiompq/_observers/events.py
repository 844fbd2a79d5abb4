"""Typed events for supervisors, and the bounded stream that carries them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Self, TypeAlias

import anyio
import anyio.lowlevel

from .._protocol.payload import Value
from .._scheduler.work import Chunk
from .base import Observer

BUFFERED_EVENTS = 65_536


@dataclass(frozen=True, slots=True)
class JobSubmitted:
    """An event of `boss.events()`: a job of that function has been queued.

    `parent` is the `job_id` of the job that submitted it, or None for the boss.
    """

    job_id: int
    function: str
    parent: int | None


@dataclass(frozen=True, slots=True)
class JobStarted:
    """An event of `boss.events()`: a job has started on that rank.

    A job that runs again starts again. For short jobs it may come only with their end.
    """

    job_id: int
    function: str
    rank: int


@dataclass(frozen=True, slots=True)
class JobFinished:
    """An event of `boss.events()`: a job has returned on that rank."""

    job_id: int
    function: str
    rank: int


@dataclass(frozen=True, slots=True)
class JobFailed:
    """An event of `boss.events()`: an attempt at a job has failed on that rank with `error`.

    `retrying` says whether the job will run again.
    """

    job_id: int
    function: str
    rank: int
    error: Exception
    retrying: bool


@dataclass(frozen=True, slots=True)
class JobDropped:
    """An event of `boss.events()`: a job will not run, because of `queue.floor`."""

    job_id: int
    function: str
    priority: float


@dataclass(frozen=True, slots=True)
class WorkerLost:
    """An event of `boss.events()`: that worker has died, or the boss has given up on it."""

    rank: int


@dataclass(frozen=True, slots=True)
class EventsDropped:
    """An event of `boss.events()`, in place of `count` job events that were read too slowly."""

    count: int


Event: TypeAlias = (
    JobSubmitted | JobStarted | JobFinished | JobFailed | JobDropped | WorkerLost | EventsDropped
)


class _Recorder(Observer):
    def __init__(self) -> None:
        self.buffer: deque[Event] = deque()
        self.arrival: anyio.Event | None = None
        self.closed = False
        self._dropped = 0
        self._started: dict[int, int] = {}  # It has the job last announced on each rank.

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        jobs = zip(range(chunk.first, chunk.last + 1), parents or repeat(None), strict=False)
        self._offer((JobSubmitted(job, chunk.function, by) for job, by in jobs), len(chunk.items))

    def running(self, rank: int, chunk: Chunk) -> None:
        if self._started.get(rank) != chunk.first and not chunk.withdrawn:
            self._started[rank] = chunk.first
            self._offer([JobStarted(chunk.first, chunk.function, rank)], 1)

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        self.running(rank, chunk)
        self._started.pop(rank, None)
        if not chunk.withdrawn:
            # Of a batch, the boss hears that a job has started when it hears that it has finished.
            jobs = range(chunk.first, chunk.last + 1)
            kinds = (JobStarted, JobFinished)
            events = (kind(job, chunk.function, rank) for job in jobs for kind in kinds)
            self._offer(islice(events, 1, None), 2 * len(jobs) - 1)

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        if chunk.rank:
            self.running(rank, chunk)
            self._started.pop(rank, None)
        if error is not None and not chunk.withdrawn:
            self._offer([JobFailed(chunk.first, chunk.function, rank, error, retrying)], 1)

    def dropped(self, chunk: Chunk) -> None:
        jobs = range(chunk.first, chunk.last + 1)
        priority = chunk.options.priority
        self._offer((JobDropped(job, chunk.function, priority) for job in jobs), len(jobs))

    def worker_lost(self, rank: int) -> None:
        self.mark_gap()
        self.buffer.append(WorkerLost(rank))
        self._ring()

    def close(self, error: BaseException | None) -> None:
        self.closed = True
        self._ring()

    def mark_gap(self) -> None:
        if self._dropped:
            self.buffer.append(EventsDropped(self._dropped))
            self._dropped = 0

    def _offer(self, events: Iterable[Event], count: int) -> None:
        room = min(count, max(BUFFERED_EVENTS - len(self.buffer), 0))
        if room:
            self.mark_gap()
            self.buffer.extend(islice(events, room))
            self._ring()
        self._dropped += count - room

    def _ring(self) -> None:
        if self.arrival is not None:
            self.arrival.set()
            self.arrival = None


class EventStream:
    """The events from its `async with` on. Iteration ends when the block or the boss does."""

    def __init__(self, observers: list[Observer]) -> None:
        self._observers = observers
        self._recorder: _Recorder | None = None
        self._taken = 0

    async def __aenter__(self) -> Self:
        self._recorder = _Recorder()
        self._observers.append(self._recorder)
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._recorder is not None and not self._recorder.closed:
            self._observers.remove(self._recorder)
            self._recorder.close(None)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        recorder = self._recorder
        if recorder is None:
            raise RuntimeError("listen inside `async with boss.events() as events:`")
        self._taken += 1
        if self._taken % 64 == 0:
            await anyio.lowlevel.checkpoint()
        while not recorder.buffer:
            recorder.mark_gap()
            if not recorder.buffer:
                if recorder.closed:
                    raise StopAsyncIteration
                recorder.arrival = recorder.arrival or anyio.Event()
                await recorder.arrival.wait()
        return recorder.buffer.popleft()
