"""Writes a trace in the Chrome trace event format. docs/formats.md defines its fields."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Callable, Mapping
from queue import Queue
from typing import NamedTuple

from .._job import Info
from .._protocol.payload import Value
from .._scheduler.work import Chunk
from .._system import system
from .base import Observer

TRACE_VERSION = 1
TRACE_MARK = "aiompq_trace"

_SECONDS_BETWEEN_WRITES = 0.25
_SECONDS_BETWEEN_COUNTS = 1e-3
_CLOSING = b"\n]\n"


class WorkerClock:
    """Maps a worker's clock onto the boss's, which it may differ from and drift against.

    The offset moves only as far as cause and effect demand: a job starts after it was sent, and a
    frame arrives after it left.
    """

    def __init__(self) -> None:
        self.offset = 0.0
        self.idle_until = -math.inf  # It was last given work at this time, with none in hand.
        self.last_end = -math.inf
        self._most = math.inf

    def frame_arrived(self, left: float, now: float) -> None:
        self._most = now - left
        self.offset = min(self.offset, self._most)

    def place(self, start: float, end: float) -> tuple[float, float]:
        earliest = max(self.idle_until, self.last_end)
        if start + self.offset < earliest:
            self.offset = min(earliest - start, self._most)
        start = max(start + self.offset, self.last_end)
        self.last_end = max(end + self.offset, start)
        return start, self.last_end


class _Origin(NamedTuple):
    """Who has submitted the jobs of a chunk, and when."""

    first: int
    parents: list[int] | None
    microseconds: float


class Trace(Observer):
    def __init__(self, path: str, workers: Mapping[int, str], info: Callable[[], Info]) -> None:
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        self._unwritten: Queue[list[str] | None] = system.threads.queue()
        # Not a ThreadPoolExecutor, which takes no work once the main script has ended.
        self._writer = system.threads.start(self._write_all, "aiompq-trace")
        self._broken = False
        self._dropped = 0
        self._info = info
        self._began = self._written = system.clock.now()
        self._counted_at = -math.inf
        self._counted: Info | None = None
        self._clocks = {rank: WorkerClock() for rank in workers}
        header = {"version": TRACE_VERSION, "workers": len(workers)}
        self._file.write(b"[" + _metadata(TRACE_MARK, 0, header).encode() + _CLOSING)
        self._lines = [_metadata("thread_name", r, {"name": name}) for r, name in workers.items()]

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        if parents is not None:
            chunk.origin = _Origin(chunk.first, parents, 1e6 * (system.clock.now() - self._began))

    def assigned(self, rank: int, sent: float, was_idle: bool) -> None:
        if was_idle:
            self._clocks[rank].idle_until = sent
        self._count()

    def clock(self, rank: int, now: float) -> None:
        self._clocks[rank].frame_arrived(now, system.clock.now())

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        self._add_jobs(rank, chunk, times, "")

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        self._add_jobs(
            rank, chunk, times, ',"cancelled":true' if error is None else ',"failed":true'
        )

    def dropped(self, chunk: Chunk) -> None:
        self._dropped += len(chunk.items)

    def frame_ended(self) -> None:
        self._count()

    def tick(self, now: float, info: Info) -> None:
        self._note_dropped()
        self._count()
        if now - self._written > _SECONDS_BETWEEN_WRITES and self._unwritten.empty():
            self._written = now
            self._unwritten.put(self._lines)
            self._lines = []

    def close(self, error: BaseException | None) -> None:
        self._note_dropped()
        self._counted_at = -math.inf
        self._counted = None
        self._count()
        self._unwritten.put(None)
        self._writer.join()
        self._write(self._lines)
        self._file.close()

    def _add_jobs(self, rank: int, chunk: Chunk, times: list[float], outcome: str) -> None:
        if not times:
            # It has failed with no worker to run on.
            return
        place = self._clocks[rank].place
        began = self._began
        head = f'{{"name":{json.dumps(chunk.function)},"ph":"X","pid":0,"tid":{rank},"ts":'
        first, parents, submitted = chunk.origin or _Origin(0, None, 0)
        tail = f',"submitted":{submitted:.0f}{outcome}}}}}' if parents else f"{outcome}}}}}"
        for job, span in enumerate(zip(times[::2], times[1::2], strict=True), chunk.first):
            start, end = place(*span)
            # Whole nanoseconds, so that rounding cannot make neighbours overlap.
            start = int(1e9 * (start - began))
            end = int(1e9 * (end - began))
            parent = parents[job - first] if parents else "null"
            self._lines.append(
                f'{head}{start / 1e3},"dur":{(end - start) / 1e3},'
                f'"args":{{"id":{job},"parent":{parent}{tail}'
            )

    def _note_dropped(self) -> None:
        if self._dropped:
            when = round(1e6 * (system.clock.now() - self._began))
            event = {"name": "dropped", "ph": "i", "s": "p", "pid": 0, "ts": when}
            self._lines.append(json.dumps(event | {"args": {"jobs": self._dropped}}))
            self._dropped = 0

    def _count(self) -> None:
        now = system.clock.now()
        if now - self._counted_at <= _SECONDS_BETWEEN_COUNTS:
            return
        info = self._info()
        if info != self._counted:
            self._counted_at = now
            self._counted = info
            self._lines.append(
                f'{{"name":"queue","ph":"C","pid":0,"ts":{1e6 * (now - self._began):.0f},'
                f'"args":{{"queued":{info.queued},"busy":{info.busy}}}}}'
            )

    def _write_all(self) -> None:
        while (lines := self._unwritten.get()) is not None:
            self._write(lines)

    def _write(self, lines: list[str]) -> None:
        """Each write ends the array again, so the file is whole JSON whenever the run is killed."""
        if self._broken or not lines:
            return
        try:
            self._file.seek(-len(_CLOSING), 2)
            data = memoryview(",\n".join(["", *lines]).encode() + _CLOSING)
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._broken = True
            logging.getLogger("aiompq").warning("aiompq: the trace stops here: %s", error)


def _metadata(name: str, rank: int, args: Mapping[str, object]) -> str:
    return json.dumps({"name": name, "ph": "M", "pid": 0, "tid": rank, "args": args})
