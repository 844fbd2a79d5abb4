"""Turns what happens in one lane into records.

A frame's records are written together, so a job's children never reach the disk without either
its result or the digests that stop it from submitting them again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple

from ..._job import Info
from ..._observers.base import Observer
from ..._protocol.exceptions import pack_error
from ..._protocol.messages import Effects
from ..._protocol.payload import Payload, Value
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import Chunk, Lane
from ..core.group import JobGroup
from . import record_types as r
from .file import Counts
from .matching import Match
from .past import DONE, FAILED, PENDING
from .records import PYTHON, freeze
from .writer import Writer


class Recorder(Observer):
    def __init__(
        self, group: JobGroup, scheduler: Scheduler, writer: Writer, on_tick: Callable[[], None]
    ) -> None:
        self._lane = group.lane
        self._workers = scheduler.workers
        # Otherwise a failed job stays unfinished, and a resume runs it again.
        self._keeps_failures = group.collector.keeps_failures
        self._writer = writer
        self._on_tick = on_tick
        past = writer.past
        # The journal's number for each unfinished job, by its index in the lane. A job that is
        # not in here leaves no record, and neither do its children.
        self.numbers: dict[int, int] = {}
        self._next_number = len(past.states)
        self._done, self._pending, self._failed = map(past.states.count, (DONE, PENDING, FAILED))
        self._input_ended = past.input_ended
        self._dropped_earlier = past.dropped
        self._dropped = len(past.dropped)
        self._pending -= self._dropped
        self._sealed = self._counts()
        self._records: list[r.Record] = []
        self._opening: list[r.Record] = [r.RunBegan(PYTHON)]
        self._frame_from = 0  # During a frame, it is the sender's rank.
        self._torn = False
        self.on_trial = False
        self._everyone_is_signalled = False

    def note(self, record: r.Record) -> None:
        self._records.append(record)
        self.seal()

    def given(self, chunk: Chunk, matches: list[Match], is_input: bool, pace: r.Pace | None) -> int:
        """Returns the number of the first of these new jobs."""
        first = self._allot(len(chunk.items))
        marks = [match.mark for match in matches]
        items = list(map(freeze, chunk.items))
        self.note(r.Given(first, chunk.function, matches[0].traits, items, marks, is_input, pace))
        return first

    def confirm(self) -> None:
        """A run that adds nothing else leaves the file as it is."""
        has_written_nothing = self._opening and not self._records
        (self._opening if has_written_nothing else self._records).append(r.Confirmed())

    def queued(self, index: int, number: int, count: int) -> None:
        self.numbers.update((index + n, number + n) for n in range(count))
        if number in self._dropped_earlier:
            self._pending += 1
            self._dropped -= 1

    def put_on_trial(self) -> None:
        """The program may yet be refused, so nothing is written until `acquit`."""
        self.on_trial = True

    def acquit(self) -> None:
        self.on_trial = False
        self.seal()

    def note_signal_to_all(self) -> None:
        """A signal handler calls this, so it is acted on only at the next frame."""
        self._everyone_is_signalled = True

    def revive(self) -> None:
        self._pending += 1

    def input_ended(self) -> None:
        if not self._input_ended:
            self._input_ended = True
            self.note(r.InputEnded())

    def completed(self) -> None:
        """Old jobs that the program has not given again are no longer waited for."""
        self._pending = 0
        if self._opening:
            # A run with `rerun_failed` may have left failures counted as pending.
            self._sealed = self._writer.old_counts
        self.seal()

    def seal(self) -> None:
        if not (self._frame_from or self.on_trial or self._torn):
            counts = self._counts()
            if self._records or counts != self._sealed:
                self._writer.add(self._opening + self._records, counts, self._dropped)
                self._opening = []
                self._records = []
                self._sealed = counts

    # As an observer

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        if chunk.lane is not self._lane or parents is None:
            return
        held = next(
            c for c in self._workers[self._frame_from].held if c.first <= parents[0] <= c.last
        )
        known = [
            (offset, parent)
            for offset, job in enumerate(parents)
            if (parent := self.numbers.get(held.index + job - held.first)) is not None
        ]
        if known:
            first = self._allot(len(known))
            self.numbers.update(
                (chunk.index + offset, n) for n, (offset, _) in enumerate(known, first)
            )
            code = freeze(chunk.code)
            numbers = [parent for _, parent in known]
            items = [freeze(chunk.items[offset]) for offset, _ in known]
            self.note(
                r.Submitted(first, chunk.function, code, tuple(chunk.options), items, numbers)
            )

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        if chunk.lane is self._lane and not chunk.withdrawn:
            numbers = []
            frozen = []
            for index, value in enumerate(values, chunk.index):
                if (number := self.numbers.pop(index, None)) is not None:
                    numbers.append(number)
                    frozen.append(freeze(value))
            self._pending -= len(numbers)
            self._done += len(numbers)
            self.note(r.Finished(numbers, frozen))

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        if chunk.lane is not self._lane or error is None or retrying or chunk.withdrawn:
            return
        if (number := self.numbers.pop(chunk.index, None)) is not None:
            self._pending -= 1
            self._failed += 1
            if self._keeps_failures:
                code = freeze(chunk.code)
                job = r.StoredJob(
                    chunk.function, code, tuple(chunk.options), freeze(chunk.items[0])
                )
                packed = astuple(pack_error(error, "in an earlier run"))
                self._records.append(r.Raised(number, rank, packed, job))
        if chunk.rank:
            self._frame_from = 0  # A worker's report of a failure ends its frame.
        self.seal()

    def acted(self, chunk: Chunk, effects: Effects) -> None:
        if chunk.lane is self._lane and chunk.index in self.numbers:
            number = self.numbers[chunk.index]
            self.note(r.Acted(number, effects.digests, effects.sheds, format1=False))

    def task_sent(self, chunk: Chunk, job: int, task: Payload, is_ask: bool) -> None:
        if chunk.lane is self._lane and (index := chunk.index + job - chunk.first) in self.numbers:
            self.note(r.Sent(self.numbers[index], freeze(task), is_ask, chunk.rank))

    def signalled(self, rank: int) -> None:
        """The signal may have killed a job's program, so nothing more from that job is trusted."""
        for chunk in self._workers[rank].held if rank in self._workers else ():
            for index in range(chunk.index, chunk.index + len(chunk.items)):
                if chunk.lane is self._lane and self.numbers.pop(index, None) is not None:
                    self.note(r.Signalled())

    def withdrawn(self, lane: Lane, chunk: Chunk | None) -> None:
        if lane is self._lane and chunk is None:
            # They stay pending, so a resume runs them unless it cancels them too.
            self.numbers.clear()
        elif lane is self._lane and chunk is not None and chunk.index in self.numbers:
            self._pending -= 1
            self.note(r.Cancelled(self.numbers.pop(chunk.index)))

    def dropped(self, chunk: Chunk) -> None:
        if chunk.lane is self._lane:
            indices = range(chunk.index, chunk.index + len(chunk.items))
            numbers = [self.numbers.pop(index) for index in indices if index in self.numbers]
            self._pending -= len(numbers)
            self._dropped += len(numbers)
            if news := [number for number in numbers if number not in self._dropped_earlier]:
                self.note(r.Dropped(news))

    def abandoned(self, lane: Lane, input_unread: bool) -> None:
        # The rest of this frame will be dropped. What has been sealed is still a true past.
        self._torn |= lane is self._lane and bool(self._frame_from)

    def frame_began(self, rank: int) -> None:
        if self._everyone_is_signalled:
            self._everyone_is_signalled = False
            for worker in self._workers:
                self.signalled(worker)
        self._frame_from = rank

    def frame_ended(self) -> None:
        self._frame_from = 0
        self.seal()

    def tick(self, now: float, info: Info) -> None:
        self._on_tick()

    def close(self) -> None:
        self._writer.close()

    def _allot(self, count: int) -> int:
        self._pending += count
        self._next_number += count
        return self._next_number - count

    def _counts(self) -> Counts:
        return Counts(self._done, self._pending, self._failed, self._input_ended)
