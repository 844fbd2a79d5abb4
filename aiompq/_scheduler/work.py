"""The scheduler's nouns: chunks of jobs, their lanes, and the workers that hold them."""

from __future__ import annotations

import heapq
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

from .._job import JobOptions
from .._protocol.messages import LARGEST_CHUNK
from .place import ABANDONED, NEW, WITHDRAWN, Place

# A lane numbers its inputs from 0, and its other jobs from here.
FIRST_SUBMITTED_INDEX = 1 << 48

NO_RANKS = frozenset[int]()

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
    weight: int  # It is in bytes.
    first: int = 0  # It is the first job's id, which is unique on this boss.
    index: int = 0  # It is the first job's number in its lane, which a resume keeps.
    rank: int = 0  # It is the worker that holds or has finished it, and 0 while it waits.
    ticket: int = 0  # It is the first job's number among those sent to that worker.
    batch: int = 0
    place: Place = NEW
    alone: bool = False  # Each job runs with nothing queued before or behind it.
    movable: bool = False  # It is pinned only because that worker keeps its arguments.
    waits_in: Backlog | None = None  # It is that of its lane, unless not every worker may take it.
    failures: int = 0
    failed_on: frozenset[int] = NO_RANKS
    deaths: int = 0
    origin: Any = None  # It is for observers, and every piece of the chunk keeps it.

    @property
    def last(self) -> int:
        return self.first + len(self.items) - 1

    @property
    def tickets(self) -> range:
        return range(self.ticket, self.ticket + len(self.items))

    @property
    def withdrawn(self) -> bool:
        return self.place is WITHDRAWN or self.place is ABANDONED

    def id_of(self, ticket: int) -> int:
        return self.first + ticket - self.ticket

    def job(self, offset: int) -> Chunk:
        """A description of one of the jobs, which the scheduler does not know about."""
        return replace(
            self,
            items=[self.items[offset]],
            weight=self.weight // len(self.items),
            first=self.first + offset,
            index=self.index + offset,
            ticket=self.ticket + offset,
        )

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
        # Each batch is split off, and `replace` or keywords would take several times as long.
        front = Chunk(
            self.lane, self.function, self.code, self.options, self.items[:count], weight,
            self.first, self.index, self.rank, self.ticket, self.batch, self.place, self.alone,
            self.movable, self.waits_in, self.failures, self.failed_on, self.deaths, self.origin,
        )  # fmt: skip
        del self.items[:count]
        self.weight -= weight
        self.first += count
        self.index += count
        self.ticket += count
        if not self.withdrawn:
            self.lane.chunks[front.last] = front
        return front


# The positions in an entry of a backlog's heap. It is a list, so that it compares fast and its
# chunk can grow.
_MINUS_PRIORITY, _LAST_ID, _CHUNK = range(3)


class Backlog:
    """Waiting chunks, by priority and then by age. Withdrawn ones are dropped when they surface."""

    __slots__ = (
        "_newest",
        "copies_large_code",
        "heap",
        "in_turn",
        "pauses",
        "ranked",
        "taken",
        "tenant",
        "waiting",
    )

    def __init__(self, tenant: int = 0, copies_large_code: bool = False) -> None:
        self.tenant = tenant  # It is the number of the executor whose jobs these are, if any.
        # Each job gets its own copy of a partial or a bound method, however much that holds.
        self.copies_large_code = copies_large_code
        self.heap: list[list[Any]] = []
        self._newest: list[Any] | None = None  # It is the entry pushed last, while that waits.
        self.waiting = 0
        self.pauses: set[object] = set()  # No job starts while it has a reason in here.
        self.in_turn = False
        self.ranked = False  # It has had jobs with priorities.
        self.taken = 0

    @property
    def newest(self) -> Chunk | None:
        return None if self._newest is None else self._newest[_CHUNK]

    def chunks(self) -> Iterator[Chunk]:
        """Those that wait, in no order."""
        return (entry[_CHUNK] for entry in self.heap if entry[_CHUNK].place is not WITHDRAWN)

    def push(self, chunk: Chunk) -> None:
        self._newest = [-chunk.options.priority, chunk.last, chunk]
        heapq.heappush(self.heap, self._newest)
        self.waiting += len(chunk.items)
        if chunk.options.priority:
            self.ranked = True

    def push_piece(self, piece: Chunk) -> None:
        """It has been split off a chunk that waits here, so its jobs are counted already."""
        self.waiting -= len(piece.items)
        self.push(piece)

    def newest_has_grown(self, count: int) -> None:
        """The heap stays in order, because no other chunk has an id among those of the new jobs."""
        assert self._newest is not None
        self._newest[_LAST_ID] += count
        self.waiting += count

    def head(self) -> Chunk | None:
        heap = self.heap
        while heap:
            chunk: Chunk = heap[0][_CHUNK]
            if chunk.place is not WITHDRAWN:
                return chunk
            heapq.heappop(heap)
        return None

    def take(self, count: int) -> Chunk:
        """Remove `count` jobs from the head."""
        self.waiting -= count
        self.taken += count
        chunk: Chunk = self.heap[0][_CHUNK]
        if count < len(chunk.items):
            return chunk.split(count)
        if heapq.heappop(self.heap) is self._newest:
            self._newest = None
        return chunk

    def take_all(self) -> list[Chunk]:
        chunks = list(self.chunks())
        self.heap = []
        self._newest = None
        self.waiting = 0
        return chunks

    def discount(self, chunk: Chunk) -> None:
        """The chunk has been withdrawn."""
        self.waiting -= len(chunk.items)
        self._newest = None
        # Withdrawn chunks of low priority would never surface.
        if len(self.heap) > 2 * self.waiting:
            self.heap = [entry for entry in self.heap if entry[_CHUNK].place is not WITHDRAWN]
            heapq.heapify(self.heap)


class Lane:
    """The jobs of one queue, map or call. Lanes with different backlogs take turns."""

    __slots__ = (
        "_found",
        "backlog",
        "chunks",
        "floor",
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
        self.chunks: dict[int, Chunk] = {}  # It has the unfinished ones, by their last id.
        self._found = 0  # It is the key of the chunk found last. Jobs are often withdrawn in order.
        self.floor = -math.inf
        # Once there is a floor, this is a heap of the priority and last id of each chunk.
        self.lowest: list[tuple[float, int]] | None = None
        self.unfinished = 0
        self.waiting = 0
        self.weight = 0  # It is that of the waiting chunks.
        self.next_index = FIRST_SUBMITTED_INDEX

    def index_priorities(self) -> None:
        ranked = (chunk for chunk in self.chunks.values() if chunk.options.has_priority)
        self.lowest = [(chunk.options.priority, chunk.last) for chunk in ranked]
        heapq.heapify(self.lowest)

    def index_priority_of(self, chunk: Chunk) -> None:
        if self.lowest is None or not chunk.options.has_priority:
            return
        is_mostly_stale = len(self.lowest) > 2 * len(self.chunks) + 64
        if is_mostly_stale:
            self.index_priorities()
        else:
            heapq.heappush(self.lowest, (chunk.options.priority, chunk.last))

    def pop_those_at_the_floor(self) -> Iterator[Chunk]:
        """The unfinished chunks that the floor has reached since the last call."""
        if self.lowest is None:
            self.index_priorities()
        while self.lowest:
            priority, last = self.lowest[0]
            if priority > self.floor:
                return
            heapq.heappop(self.lowest)
            if last in self.chunks:
                yield self.chunks[last]

    def is_pruned(self, chunk: Chunk) -> bool:
        return chunk.options.priority <= self.floor and chunk.options.has_priority

    def find(self, job: int) -> Chunk | None:
        chunk = self.chunks.get(self._found)
        if chunk is not None and chunk.first <= job <= self._found:
            return chunk
        for last in range(job, job + LARGEST_CHUNK):
            if (chunk := self.chunks.get(last)) is not None:
                self._found = last
                return chunk if chunk.first <= job else None
        return None


def lanes_of(chunks: Iterable[Chunk]) -> Iterable[Lane]:
    """Each once. A set would put them in the order of their addresses, which no run repeats."""
    return {chunk.lane: None for chunk in chunks}


@dataclass(slots=True, eq=False)
class WorkerJobs:
    """The jobs that one worker holds."""

    rank: int
    host: str = ""
    held: deque[Chunk] = field(default_factory=deque)
    count: int = 0  # It counts the jobs held.
    next_ticket: int = 1
    batch: int = 0  # It is the number of the last batch sent.
    expected: float = 0.0  # That batch should take so many seconds.
    since: float = 0.0  # The running job began at about this time.
    allowance: float = math.inf  # Its present child may be sent so many more jobs.
    stalled: bool = False  # It has returned jobs, and has finished none since.

    @property
    def running(self) -> Chunk:
        """Of a worker that holds jobs: the chunk whose first job it runs."""
        return self.held[0]

    def is_running(self, ticket: int) -> bool:
        return bool(self.held) and self.running.ticket == ticket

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
