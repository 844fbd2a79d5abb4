"""What `map`, `imap`, `run_jobs`, `broadcast` and a queue each do with their results."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Container
from typing import Any

from ..._job import Failure
from ..._pool_errors import WorkerLostError
from ..._protocol.calls import load_job
from ..._protocol.payload import Value, weigh
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk, Lane
from ..core.collector import Collector
from ..core.group import JobGroup
from .ordering import Ordering, Sequencer

BUFFERED_RESULTS = 1024
BUFFERED_BYTES = 64 * 1024 * 1024
# A stage with no `buffersize` may always read so many inputs ahead.
_LEAST_FOR_EACH_WORKER = 4


class InInputOrder(Collector):
    """Keeps the inputs' values, and not those of the jobs that they submit."""

    is_in_input_order = True

    def __init__(self) -> None:
        # The program gets this very list, because copying a million values would stall its loop.
        self.values: list[Any] = []
        self._sequencer = Sequencer(self.values)

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            self._sequencer.put(index, results)


class StagesValues(Collector):
    """Buffers the values of an `imap`. An input's error waits for its place among them.

    Values that are not due yet never pause the jobs, because the one before them may still have to
    start. So they are bounded by how far the input is read.
    """

    limits_input = True

    def __init__(
        self, ordering: Ordering, buffersize: int | None, function: str, scheduler: Scheduler
    ) -> None:
        self.ordering = ordering
        self._function = function
        self.is_in_input_order = ordering.is_ordered
        self.is_sized_by_the_program = buffersize is not None
        self._most_due = buffersize or BUFFERED_RESULTS
        self._scheduler = scheduler
        self._delivered = 0
        self._bytes = 0  # They are about those of the values that have not been taken.
        self._bytes_each = 0.0
        self._inputs_read = 0  # It is known once reading has raised the `input_error`.
        self.input_error: Exception | None = None

    @property
    def unread(self) -> int:  # type: ignore[override]
        return len(self.ordering.due)

    def moved_to(self, group: JobGroup) -> None:
        self._group = group

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index >= FIRST_SUBMITTED_INDEX:
            return
        self.ordering.put(index, results)
        size = weigh(encoded)
        self._delivered += len(results)
        self._bytes += size
        # A few small values must not make it forget that others are large.
        self._bytes_each = max(size / len(results), self._bytes_each * 0.9)
        self.full = self.full or self._is_over(1)

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if chunk.index >= FIRST_SUBMITTED_INDEX:
            return False
        self.ordering.put_error(chunk.index, error)
        if self._group.input is not None:
            self._group.input.stop()
        self._group.withdraw_inputs_after(chunk.index if self.ordering.is_ordered else -1)
        return True

    def absorb_input_error(self, index: int, error: Exception) -> bool:
        self.input_error = error
        self._inputs_read = index
        return True

    def has_only_an_error_left(self) -> bool:
        return self.input_error is not None and self.ordering.taken == self._inputs_read

    def room(self, lane: Lane, inputs_read: int) -> float:
        if self.is_sized_by_the_program:
            return self.ordering.room(inputs_read)
        workers = len(self._scheduler.workers)
        # It begins small, because the size of the values is not known yet.
        fitting = min(self._delivered, BUFFERED_BYTES // (self._bytes_each + 1))
        window = min(fitting, BUFFERED_RESULTS + self._jobs_under_way())
        return window + _LEAST_FOR_EACH_WORKER * (workers or 1) - inputs_read + self.ordering.taken

    def take(self) -> Any:
        value = self.ordering.take()
        self._bytes -= self._bytes // (self._delivered - self.ordering.taken + 1)
        if self.full:
            # Resuming at every value would cost a plan for each, but the program may want that.
            self.full = self._is_over(1 if self.is_sized_by_the_program else 0.5)
        return value

    def _jobs_under_way(self) -> int:
        """That is what keeps the workers busy, with batches as large as this function's."""
        batch = self._scheduler.sizer.jobs_per_batch(self._function)
        return _LEAST_FOR_EACH_WORKER * len(self._scheduler.workers) * batch

    def _is_over(self, part: float) -> bool:
        due = len(self.ordering.due)
        has_many_bytes = self._bytes >= part * BUFFERED_BYTES and not self.is_sized_by_the_program
        return due > 0 and (due >= part * self._most_due or has_many_bytes)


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

    def __init__(self, failures: list[Failure] | None, buffersize: int | None) -> None:
        self._buffersize = buffersize or math.inf
        self.limits_input = buffersize is not None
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

    def room(self, lane: Lane, inputs_read: int) -> float:
        return self._buffersize - lane.unfinished - len(self.buffer)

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
