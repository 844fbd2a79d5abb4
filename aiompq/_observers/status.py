"""Gathers what the status file says. docs/formats.md defines its fields."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from .._job import Info
from .._scheduler.scheduler import Scheduler
from .._scheduler.work import Chunk
from .._system import system
from .._system.handlers import STOP_SIGNALS
from .counts import Counting
from .status_file import SECONDS_BETWEEN_WRITES, Snapshot, StatusWriter

_REMEMBERED_FAILURES = 5
_LONGEST_MESSAGE = 500
# The rate is that of the last minute, unless too few jobs have ended in it.
_SECONDS_FOR_THE_RATE = 60
_LEAST_JOBS_FOR_THE_RATE = 20


class UnreadInput(NamedTuple):
    """The inputs that the open queues and maps have yet to read."""

    jobs: int
    may_be_more: bool  # Some input does not know its length.


class Run(Protocol):
    def info(self) -> Info: ...
    def unread(self) -> UnreadInput: ...


class _Sample(NamedTuple):
    time: float
    done: int


class Status(Counting):
    def __init__(
        self, path: str, scheduler: Scheduler, run: Run, rows: Callable[[], Iterable[Any]]
    ) -> None:
        """`rows` gives the fields of each living worker."""
        super().__init__(scheduler)
        self._run = run
        self._rows = rows
        self._began = system.clock.now()
        self._samples = deque([_Sample(self._began, 0)])
        self._failures: deque[dict[str, object]] = deque(maxlen=_REMEMBERED_FAILURES)
        self._failures_by_rank = Counter[int]()
        self._lost: list[int] = []
        self._writer = StatusWriter(path, self._while_running(run.info()))

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        super().failed(rank, chunk, error, times, retrying)
        if error is not None and not chunk.withdrawn:
            self._note_failure(rank, chunk.function, _in_words(error), retrying)

    def process_crashed(self, rank: int, function: str, cause: str) -> None:
        self._note_failure(rank, function, f"its process {cause}", retrying=True)

    def worker_lost(self, rank: int) -> None:
        self._lost.append(rank)

    def tick(self, now: float, info: Info) -> None:
        # A run that has just begun should soon show its first jobs.
        is_young = len(self._samples) == 1
        if now - self._samples[-1].time > SECONDS_BETWEEN_WRITES / (8 if is_young else 1):
            self._samples.append(_Sample(now, self._done))
            while now - self._samples[0].time > _SECONDS_FOR_THE_RATE and len(self._samples) > 2:
                self._samples.popleft()
            self._writer.offer(self._while_running(info))

    def close(self, error: BaseException | None) -> None:
        unread = UnreadInput(0, may_be_more=self._left_unread)
        last = self._snapshot(self._left_at_the_close(), unread, since=_Sample(self._began, 0))
        last.fields.update(has_ended=True, error=_cause_of_the_end(error))
        self._writer.close(last)

    def _note_failure(self, rank: int, function: str, error: str, retrying: bool) -> None:
        self._failures_by_rank[rank] += 1
        failure = {"seconds": system.clock.now() - self._began, "function": function}
        self._failures.append(failure | {"rank": rank, "error": error, "retrying": retrying})

    def _while_running(self, info: Info) -> Snapshot:
        since = self._samples[0]
        if self._done - since.done < _LEAST_JOBS_FOR_THE_RATE:
            since = _Sample(self._began, 0)
        return self._snapshot(info, self._run.unread(), since)

    def _snapshot(self, info: Info, unread: UnreadInput, since: _Sample) -> Snapshot:
        now = system.clock.now()
        fields: dict[str, object] = {
            "has_ended": False,
            "error": None,
            "seconds": now - self._began,
            "done": self._done + self._done_earlier,
            "running": info.busy,
            "queued": info.queued + unread.jobs,
            "failed": self._failed,
            "dropped": self._dropped,
            "has_more_input": unread.may_be_more,
            "rate": (self._done - since.done) / max(now - since.time, 1e-9),
            "failures": list(self._failures),
            "failures_by_rank": dict(self._failures_by_rank),
            "lost": list(self._lost),
        }
        return Snapshot(now, fields, list(self._rows()))


def _cause_of_the_end(error: BaseException | None) -> str | None:
    for number in STOP_SIGNALS:
        if isinstance(error, SystemExit) and error.code == 128 + number:
            return number.name
    is_orderly = isinstance(error, SystemExit) and not error.code
    return None if error is None or is_orderly else _in_words(error)


def _in_words(error: BaseException) -> str:
    try:
        message = str(error)[:_LONGEST_MESSAGE]
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__
