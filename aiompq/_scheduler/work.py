"""The scheduler's nouns: runs of jobs, the lanes they belong to, and the workers that hold them."""

from __future__ import annotations

import heapq
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from .._job import JobOptions
from .._protocol.messages import LONGEST_RUN

# A lane numbers its inputs from 0, and its other jobs from here.
FIRST_SUBMITTED_INDEX = 1 << 48


@dataclass(slots=True, eq=False)
class Run:
    """Jobs with consecutive ids that differ only in their item, which is opaque here.

    Everything is done to runs, so that a job costs one list entry and no object.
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
    batch: int = 0
    withdrawn: bool = False
    alone: bool = False  # each job runs with nothing queued before or behind it
    failures: int = 0
    deaths: int = 0
    origin: Any = None  # for observers; kept by every piece of the run

    @property
    def last(self) -> int:
        return self.first + len(self.items) - 1

    def job(self, offset: int) -> Run:
        """A description of one of the jobs, which the scheduler does not know about."""
        first, index = self.first + offset, self.index + offset
        return replace(self, items=[self.items[offset]], first=first, index=index)

    def split(self, count: int) -> Run:
        """Detach the first `count` jobs. This run keeps the rest, and so its `last`."""
        weight = self.weight * count // len(self.items)
        front = Run(
            self.lane, self.function, self.code, self.options, self.items[:count], weight,
            self.first, self.index, self.rank, self.batch, self.withdrawn, self.alone,
            self.failures, self.deaths, self.origin,
        )  # fmt: skip
        del self.items[:count]
        self.weight -= weight
        self.first += count
        self.index += count
        if not self.withdrawn:
            self.lane.runs[front.last] = front
        return front


class Backlog:
    """Waiting runs, by priority and then by age. Withdrawn ones are dropped when they surface."""

    __slots__ = ("__weakref__", "heap", "in_turn", "newest", "paused", "waiting")

    def __init__(self) -> None:
        self.heap: list[list[Any]] = []  # [-priority, last id, run]
        self.newest: list[Any] | None = None  # the entry pushed last, while it waits
        self.waiting = 0
        self.paused = False
        self.in_turn = False

    def push(self, run: Run) -> None:
        self.newest = [-run.options.priority, run.last, run]
        heapq.heappush(self.heap, self.newest)
        self.waiting += len(run.items)

    def head(self) -> Run | None:
        heap = self.heap
        while heap:
            run: Run = heap[0][2]
            if not run.withdrawn:
                return run
            heapq.heappop(heap)
        return None

    def take(self, count: int) -> Run:
        """Remove `count` jobs from the head."""
        self.waiting -= count
        run: Run = self.heap[0][2]
        if count < len(run.items):
            return run.split(count)
        if heapq.heappop(self.heap) is self.newest:
            self.newest = None
        return run

    def discount(self, run: Run) -> None:
        self.waiting -= len(run.items)
        self.newest = None
        if not self.waiting:
            self.heap.clear()


class Lane:
    """The jobs of one queue, map or call. Lanes with different backlogs take turns."""

    __slots__ = ("backlog", "next_index", "owner", "runs", "unfinished", "waiting", "weight")

    def __init__(self, backlog: Backlog, owner: Any = None) -> None:
        self.backlog = backlog
        self.owner = owner
        self.runs: dict[int, Run] = {}  # waiting or held, by their last id
        self.unfinished = 0
        self.waiting = 0
        self.weight = 0  # of the waiting runs
        self.next_index = FIRST_SUBMITTED_INDEX

    def find(self, job: int) -> Run | None:
        for last in range(job, job + LONGEST_RUN):
            if (run := self.runs.get(last)) is not None:
                return run if run.first <= job else None
        return None


@dataclass(slots=True, eq=False)
class Slot:
    """What the boss knows of one worker. The first job held is the one that is running."""

    rank: int
    held: deque[Run] = field(default_factory=deque)
    count: int = 0  # jobs held
    batch: int = 0  # the number of the last batch sent
    expected: float = 0.0  # its seconds
    since: float = 0.0  # about when the running job began, by the clock of the scheduler's owner
    stalled: bool = False  # has returned jobs, and finished none since
    # Runs that only this worker may take, by the backlog that they would otherwise be in.
    pinned: dict[Backlog, Backlog] = field(default_factory=dict)

    def run_of(self, job: int) -> Run:
        for run in self.held:
            if run.first <= job < run.first + len(run.items):
                return run
        raise LookupError(f"rank {self.rank} does not hold job {job}")

    def pop(self, count: int) -> list[Run]:
        """Remove the first `count` jobs."""
        self.count -= count
        runs = []
        while count:
            run = self.held[0]
            run = run.split(count) if count < len(run.items) else self.held.popleft()
            count -= len(run.items)
            runs.append(run)
        return runs
