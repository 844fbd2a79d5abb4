"""Counts how far a run is, for the progress line and the status file."""

from __future__ import annotations

from .._job import Info
from .._protocol.payload import Value
from .._scheduler.scheduler import Scheduler
from .._scheduler.work import Chunk, Lane
from .base import Observer


class Counting(Observer):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._done = 0
        self._done_earlier = 0
        self._failed = 0
        self._dropped = 0
        # These are of the queues that have ended early, until the program gives other jobs.
        self._left_running = 0
        self._left_queued = 0
        self._left_unread = False

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        if parents is None:
            self._left_running = 0
            self._left_queued = 0
            self._left_unread = False

    def resumed(self, done: int, failed: int) -> None:
        self._done_earlier += done
        self._failed += failed

    def dropped(self, chunk: Chunk) -> None:
        self._dropped += len(chunk.items)

    def abandoned(self, lane: Lane, input_unread: bool) -> None:
        workers = self._scheduler.workers
        held = (chunk for chunk in lane.chunks.values() if chunk.rank)
        running = sum(workers[chunk.rank].running is chunk for chunk in held)
        self._left_running += running
        self._left_queued += lane.unfinished - running
        self._left_unread |= input_unread

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        self._done += 0 if chunk.withdrawn else len(values)

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        self._failed += not (retrying or chunk.withdrawn)

    def _left_at_the_close(self) -> Info:
        return Info(self._left_queued, self._left_running, len(self._scheduler.workers))
