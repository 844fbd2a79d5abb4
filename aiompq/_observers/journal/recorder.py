"""Turns what happens in one lane into records.

A frame's records are written together, so a job's children never reach the disk without either
its result or the digests that stop it from submitting them again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import astuple

from ..._job import Info
from ..._protocol.exceptions import pack_error
from ..._protocol.messages import Effects
from ..._protocol.payload import Payload, Value
from ..._scheduler.work import Lane, Run
from ..base import Observer
from .file import Counts
from .records import Record, freeze
from .writer import Writer


class Recorder(Observer):
    def __init__(
        self, lane: Lane, writer: Writer, keeps_failures: bool, on_tick: Callable[[], None]
    ) -> None:
        """Without `keeps_failures`, a failed job stays pending, and a resume runs it again."""
        self._lane = lane
        self._writer = writer
        self._keeps_failures = keeps_failures
        self._on_tick = on_tick
        self._records: list[Record] = []
        past = writer.past
        self._done, self._pending, self._failed = past.done, len(past.pending), past.failed
        self._input_ended = past.input_ended
        self._sealed = Counts(self._done, self._pending, self._failed, self._input_ended)
        self._in_frame = self._torn = False
        # Of the boss's jobs that are about to be submitted.
        self.digests: deque[bytes] = deque()

    def submitted(self, run: Run, parents: list[int] | None) -> None:
        if run.lane is self._lane:
            digests = [] if parents else [self.digests.popleft() for _ in run.items]
            kind = run.function, freeze(run.code), tuple(run.options)
            self._records.append(("jobs", run.index, *kind, list(map(freeze, run.items)), digests))
            self._pending += len(run.items)
            self._seal()

    def finished(self, rank: int, run: Run, values: list[Value], times: list[float]) -> None:
        if run.lane is self._lane and not run.withdrawn:
            self._records.append(("done", run.index, rank, list(map(freeze, values))))
            self._pending -= len(values)
            self._done += len(values)

    def failed(
        self, rank: int, run: Run, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        if run.lane is self._lane and error is not None and not (retrying or run.withdrawn):
            if self._keeps_failures:
                packed = astuple(pack_error(error, "in an earlier run"))
                self._records.append(("failed", run.index, rank, packed))
            self._pending -= 1
            self._failed += 1
            if run.rank:
                self._in_frame = (
                    False  # nothing that matters follows a worker's report of a failure
                )
            self._seal()

    def acted(self, run: Run, effects: Effects) -> None:
        if run.lane is self._lane:
            self._records.append(("effects", run.index, effects.digests, effects.sheds))

    def task_sent(self, run: Run, task: Payload, is_ask: bool) -> None:
        if run.lane is self._lane:
            self._records.append(("task", freeze(task), is_ask, run.rank))

    def withdrawn(self, lane: Lane, run: Run | None) -> None:
        if lane is not self._lane:
            return
        if run is not None:
            self._records.append(("withdrawn", run.index))
            self._pending -= 1
            self._seal()
        elif self._in_frame:
            # The rest of this frame will be dropped. What has been sealed is still a true past,
            # so the journal ends there.
            self._torn = True

    def input_ended(self) -> None:
        if not self._input_ended:
            self._input_ended = True
            self._records.append(("end of input",))
            self._seal()

    def frame_began(self) -> None:
        self._in_frame = True

    def frame_ended(self) -> None:
        self._in_frame = False
        self._seal()

    def tick(self, now: float, info: Info) -> None:
        self._on_tick()

    def close(self) -> None:
        self._writer.close()

    def _seal(self) -> None:
        if not self._in_frame:
            counts = Counts(self._done, self._pending, self._failed, self._input_ended)
            if (self._records or counts != self._sealed) and not self._torn:
                self._writer.add(self._records, counts)
            self._records, self._sealed = [], counts
