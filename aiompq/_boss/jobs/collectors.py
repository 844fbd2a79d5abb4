"""What `map`, `run_jobs`, `broadcast` and a queue each do with their results."""

from __future__ import annotations

from collections import deque
from collections.abc import Container
from typing import Any

from ..._job import Failure
from ..._pool_errors import WorkerLostError
from ..._protocol.calls import load_job
from ..._protocol.payload import Value, weigh
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk
from ..core.collector import Collector

BUFFERED_RESULTS = 1024
BUFFERED_BYTES = 64 * 1024 * 1024


class InInputOrder(Collector):
    """Keeps the inputs' values, and not those of the jobs that they submit."""

    def __init__(self) -> None:
        self.results: list[Any] = []

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            self.results += [None] * (index - len(self.results))
            self.results[index : index + len(results)] = results


class AsTheyFinish(Collector):
    """Keeps the results that are not None."""

    def __init__(self) -> None:
        self.results: list[Any] = []

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        self.results += [result for result in results if result is not None]


class ByRank(Collector):
    """Keeps a value for each rank that has lived to give one. A job's index is its rank."""

    def __init__(self, alive: Container[int]) -> None:
        self.results: dict[int, Any] = {}
        self._alive = alive

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            self.results[index] = results[0]

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        is_the_job_of_a_lost_rank = (
            chunk.index < FIRST_SUBMITTED_INDEX and chunk.index not in self._alive
        )
        has_survivors = bool(self._alive)
        return isinstance(error, WorkerLostError) and is_the_job_of_a_lost_rank and has_survivors


class Stream(Collector):
    """Buffers the results that are not None. `failures` is None unless they are collected."""

    def __init__(self, failures: list[Failure] | None) -> None:
        self.buffer: deque[Any] = deque()
        self.failures = failures
        self.keeps_failures = failures is not None
        self._reader_waits = False
        self._limit = BUFFERED_RESULTS
        self._bytes = 0

    @property
    def unread(self) -> int:  # type: ignore[override]
        return len(self.buffer) + (not self._reader_waits)

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        self.buffer.extend([result for result in results if result is not None])
        if self.buffer:
            self._bytes += weigh(encoded)
            self.full |= len(self.buffer) >= self._limit or self._bytes >= BUFFERED_BYTES

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if self.failures is not None:
            job = load_job(chunk.function, chunk.code, chunk.items[0], chunk.options)
            self.failures.append(Failure(job, error, rank))
        return self.keeps_failures

    def note_reader_waits(self, waits: bool) -> None:
        self._reader_waits = waits

    def limit_to(self, results: int) -> None:
        self._limit = min(results, BUFFERED_RESULTS)

    def take(self) -> Any:
        buffer = self.buffer
        self._bytes -= self._bytes // len(buffer)
        if self.full and 2 * len(buffer) <= self._limit and 2 * self._bytes < BUFFERED_BYTES:
            self.full = False
        return buffer.popleft()
