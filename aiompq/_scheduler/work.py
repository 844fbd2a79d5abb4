"""The scheduler's nouns: chunks of jobs, their lanes, and the workers that hold them."""

from __future__ import annotations

import heapq
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

from .._job import JobOptions
from .._protocol.messages import LARGEST_CHUNK

# A lane numbers its inputs from 0, and its other jobs from here.
FIRST_SUBMITTED_INDEX = 1 << 48

_ticket = attrgetter("ticket")


@dataclass(slots=True, eq=False)
class Chunk:
    """Jobs with consecutive ids that differ only in their item, which is opaque here.

    Everything is done to chunks, so that a job costs one list entry and no object.
    """

    lane: Lane
    function: str
    code: Any
    options: JobOptions
    items: list[Any]
    weight: int  # bytes
    first: int = 0  # the first job's id, unique on this boss
    index: int = 0  # the first job's number in its lane, which is the same after a resume
    rank: int = 0  # the worker that holds it; 0 while it waits
    ticket: int = 0  # the first job's number among those sent to that worker
    batch: int = 0
    withdrawn: bool = False
    alone: bool = False  # each job runs with nothing queued before or behind it
    movable: bool = False  # it is pinned only because that worker keeps its arguments
    parked: bool = False  # it waits outside any backlog: for its ranks, or for its arguments
    failures: int = 0
    deaths: int = 0
    origin: Any = None  # for observers; kept by every piece of the chunk

    @property
    def last(self) -> int:
        return self.first + len(self.items) - 1

    @property
    def tickets(self) -> range:
        return range(self.ticket, self.ticket + len(self.items))

    def job(self, offset: int) -> Chunk:
        """A description of one of the jobs, which the scheduler does not know about."""
        first, index = self.first + offset, self.index + offset
        return replace(self, items=[self.items[offset]], first=first, index=index)

    def join(self, other: Chunk, most_bytes: int) -> bool:
        """Append the other's jobs, if they are of the same kind and there is room for them."""
        if not (
            self.function == other.function
            and self.code == other.code
            and self.options == other.options
            and self.options.ranks is None
            and self.weight + other.weight <= most_bytes
            and len(self.items) + len(other.items) <= LARGEST_CHUNK
        ):
            return False
        self.items += other.items
        self.weight += other.weight
        return True

    def split(self, count: int) -> Chunk:
        """Detach the first `count` jobs. This chunk keeps the rest, and so its `last`."""
        weight = self.weight * count // len(self.items)
        front = Chunk(
            self.lane, self.function, self.code, self.options, self.items[:count], weight,
            self.first, self.index, self.rank, self.ticket, self.batch, self.withdrawn, self.alone,
            self.movable, self.parked, self.failures, self.deaths, self.origin,
        )  # fmt: skip
        del self.items[:count]
        self.weight -= weight
        self.first += count
        self.index += count
        self.ticket += count
        if not self.withdrawn:
            self.lane.chunks[front.last] = front
        return front


class Backlog:
    """Waiting chunks, by priority and then by age. Withdrawn ones are dropped when they surface."""

    __slots__ = ("__weakref__", "heap", "in_turn", "newest", "paused", "ranked", "taken", "waiting")

    def __init__(self) -> None:
        self.heap: list[list[Any]] = []  # [-priority, last id, chunk]
        self.newest: list[Any] | None = None  # the entry pushed last, while it waits
        self.waiting = 0
        self.paused = False
        self.in_turn = False
        self.ranked = False  # it has had jobs with priorities
        self.taken = 0

    def push(self, chunk: Chunk) -> None:
        self.newest = [-chunk.options.priority, chunk.last, chunk]
        heapq.heappush(self.heap, self.newest)
        self.waiting += len(chunk.items)
        if chunk.options.priority:
            self.ranked = True

    def head(self) -> Chunk | None:
        heap = self.heap
        while heap:
            chunk: Chunk = heap[0][2]
            if not chunk.withdrawn:
                return chunk
            heapq.heappop(heap)
        return None

    def take(self, count: int) -> Chunk:
        """Remove `count` jobs from the head."""
        self.waiting -= count
        self.taken += count
        chunk: Chunk = self.heap[0][2]
        if count < len(chunk.items):
            return chunk.split(count)
        if heapq.heappop(self.heap) is self.newest:
            self.newest = None
        return chunk

    def discount(self, chunk: Chunk) -> None:
        self.waiting -= len(chunk.items)
        self.newest = None
        if len(self.heap) > 2 * self.waiting:  # those of low priority would never surface
            self.heap = [entry for entry in self.heap if not entry[2].withdrawn]
            heapq.heapify(self.heap)


class Lane:
    """The jobs of one queue, map or call. Lanes with different backlogs take turns."""

    __slots__ = (
        "backlog",
        "chunks",
        "floor",
        "found",
        "lowest",
        "next_index",
        "number",
        "unfinished",
        "waiting",
        "weight",
    )

    def __init__(self, backlog: Backlog, number: int = 0) -> None:
        self.backlog = backlog
        self.number = number  # It is what the workers know the lane by.
        self.found = 0  # the key of the chunk found last: jobs are often withdrawn in order
        self.chunks: dict[int, Chunk] = {}  # waiting or held, by their last id
        self.floor = -math.inf
        # Once there is a floor: a heap of (priority, last id), of chunks that may still wait
        self.lowest: list[tuple[float, int]] | None = None
        self.unfinished = 0
        self.waiting = 0
        self.weight = 0  # of the waiting chunks
        self.next_index = FIRST_SUBMITTED_INDEX

    def index_priorities(self) -> None:
        ranked = (chunk for chunk in self.chunks.values() if chunk.options.has_priority)
        self.lowest = [(chunk.options.priority, chunk.last) for chunk in ranked]
        heapq.heapify(self.lowest)

    def is_pruned(self, chunk: Chunk) -> bool:
        return chunk.options.priority <= self.floor and chunk.options.has_priority

    def find(self, job: int) -> Chunk | None:
        if (chunk := self.chunks.get(self.found)) and chunk.first <= job <= self.found:
            return chunk
        for self.found in range(job, job + LARGEST_CHUNK):
            if (chunk := self.chunks.get(self.found)) is not None:
                return chunk if chunk.first <= job else None
        return None


def lanes_of(chunks: Iterable[Chunk]) -> Iterable[Lane]:
    """Each once. A set would put them in the order of their addresses, which no run repeats."""
    return {chunk.lane: None for chunk in chunks}


@dataclass(slots=True, eq=False)
class WorkerState:
    """What the boss knows of one worker. The first job held is the one that is running."""

    rank: int
    host: str = ""
    held: deque[Chunk] = field(default_factory=deque)
    count: int = 0  # jobs held
    next_ticket: int = 1
    batch: int = 0  # the number of the last batch sent
    expected: float = 0.0  # its seconds
    since: float = 0.0  # about when the running job began, by the clock of the engine
    stalled: bool = False  # has returned jobs, and finished none since
    # Chunks that only this worker may take, by the backlog that they would otherwise be in.
    pinned: dict[Backlog, Backlog] = field(default_factory=dict)

    def chunk_at(self, ticket: int) -> Chunk:
        return self.held[bisect_right(self.held, ticket, key=_ticket) - 1]

    def pop(self, count: int) -> list[Chunk]:
        """Remove the first `count` jobs."""
        self.count -= count
        chunks = []
        while count:
            chunk = self.held[0]
            chunk = chunk.split(count) if count < len(chunk.items) else self.held.popleft()
            count -= len(chunk.items)
            chunks.append(chunk)
        return chunks
