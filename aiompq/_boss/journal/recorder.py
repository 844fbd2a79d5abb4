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
from .file import Counts
from .matching import Match
from .past import DONE, FAILED, PENDING
from .records import PYTHON, Record, freeze
from .writer import Writer


class Recorder(Observer):
    def __init__(
        self, group: JobGroup, scheduler: Scheduler, writer: Writer, on_tick: Callable[[], None]
    ) -> None:
        self._lane, self._workers = group.lane, scheduler.workers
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
        self._input_ended, self._dropped_earlier = past.input_ended, past.dropped
        self._dropped = len(past.dropped)
        self._pending -= self._dropped
        self._sealed = self._counts()
        self._records: list[Record] = []
        self._opening: list[Record] = [("run", PYTHON)]
        self._frame_from = 0  # a rank, during a frame
        self._torn = False
        self.on_trial = False  # the program may yet be refused, so nothing is written
        self.everyone_signalled = False  # set by a signal handler, and so acted on later

    def note(self, *record: object) -> None:
        self._records.append(record)
        self.seal()

    def given(self, chunk: Chunk, matches: list[Match], is_input: bool, pace: object) -> int:
        """Returns the number of the first of these new jobs."""
        first, marks = self._allot(len(chunk.items)), [match.mark for match in matches]
        items = list(map(freeze, chunk.items))
        self.note("given", first, chunk.function, matches[0].traits, items, marks, is_input, pace)
        return first

    def confirm(self) -> None:
        """A run that adds nothing else leaves the file as it is."""
        (self._opening if self._opening and not self._records else self._records).append(
            ("confirmed",)
        )

    def queued(self, index: int, number: int, count: int) -> None:
        self.numbers.update((index + n, number + n) for n in range(count))
        if number in self._dropped_earlier:
            self._pending, self._dropped = self._pending + 1, self._dropped - 1

    def revive(self) -> None:
        self._pending += 1

    def input_ended(self) -> None:
        if not self._input_ended:
            self._input_ended = True
            self.note("end of input")

    def completed(self) -> None:
        """Old jobs that the program has not given again are no longer waited for."""
        self._pending = 0
        self.seal()

    def seal(self) -> None:
        if not (self._frame_from or self.on_trial or self._torn):
            counts = self._counts()
            if self._records or counts != self._sealed:
                self._writer.add(self._opening + self._records, counts, self._dropped)
                self._opening, self._records, self._sealed = [], [], counts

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
            kind = chunk.function, freeze(chunk.code), tuple(chunk.options)
            items = [freeze(chunk.items[offset]) for offset, _ in known]
            self.note("submitted", first, *kind, items, [parent for _, parent in known])

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        if chunk.lane is self._lane and not chunk.withdrawn:
            pop = self.numbers.pop
            ended = {pop(n, None): freeze(value) for n, value in enumerate(values, chunk.index)}
            ended.pop(None, None)
            self._pending -= len(ended)
            self._done += len(ended)
            self.note("finished", list(ended), list(ended.values()))

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        if chunk.lane is not self._lane or error is None or retrying or chunk.withdrawn:
            return
        if (number := self.numbers.pop(chunk.index, None)) is not None:
            self._pending -= 1
            self._failed += 1
            if self._keeps_failures:
                job = (
                    chunk.function,
                    freeze(chunk.code),
                    tuple(chunk.options),
                    freeze(chunk.items[0]),
                )
                packed = astuple(pack_error(error, "in an earlier run"))
                self._records.append(("raised", number, rank, packed, job))
        if chunk.rank:
            self._frame_from = 0  # a worker's report of a failure ends its frame
        self.seal()

    def acted(self, chunk: Chunk, effects: Effects) -> None:
        if chunk.lane is self._lane and chunk.index in self.numbers:
            sheds = list(map(tuple, effects.sheds))  # A journal holds built-in types only.
            self.note("acted", self.numbers[chunk.index], effects.digests, sheds, False)

    def task_sent(self, chunk: Chunk, job: int, task: Payload, is_ask: bool) -> None:
        if chunk.lane is self._lane and (index := chunk.index + job - chunk.first) in self.numbers:
            self.note("sent", self.numbers[index], freeze(task), is_ask, chunk.rank)

    def signalled(self, rank: int) -> None:
        """The signal may have killed a job's program, so nothing more from that job is trusted."""
        for chunk in self._workers[rank].held if rank in self._workers else ():
            for index in range(chunk.index, chunk.index + len(chunk.items)):
                if chunk.lane is self._lane and self.numbers.pop(index, None) is not None:
                    self.note("signalled")

    def withdrawn(self, lane: Lane, chunk: Chunk | None) -> None:
        if lane is self._lane and chunk is None:
            self.numbers.clear()  # they stay pending: a resume goes on unless it cancels them too
        elif lane is self._lane and chunk is not None and chunk.index in self.numbers:
            self._pending -= 1
            self.note("cancelled", self.numbers.pop(chunk.index))

    def dropped(self, chunk: Chunk) -> None:
        if chunk.lane is self._lane:
            indices = range(chunk.index, chunk.index + len(chunk.items))
            numbers = [self.numbers.pop(index) for index in indices if index in self.numbers]
            self._pending, self._dropped = (
                self._pending - len(numbers),
                self._dropped + len(numbers),
            )
            if news := [number for number in numbers if number not in self._dropped_earlier]:
                self.note("dropped", news)

    def abandoned(self, lane: Lane, input_unread: bool) -> None:
        # The rest of this frame will be dropped. What has been sealed is still a true past.
        self._torn |= lane is self._lane and bool(self._frame_from)

    def frame_began(self, rank: int) -> None:
        if self.everyone_signalled:
            self.everyone_signalled = False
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
