"""Turns what becomes of one group's jobs into records. It is the core's `GroupJournal`."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

from ..._protocol.exceptions import pack_error
from ..._protocol.messages import Effects, Reply
from ..._protocol.payload import Payload, Value
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import Chunk
from . import record_types as r
from .matching import Match
from .old_replies import OldReplies
from .recorder import Recorder
from .records import freeze
from .unread import Unread
from .witness import NO_EVENT, HandlerWitness, Witness


class Recording:
    def __init__(
        self, recorder: Recorder, witness: Witness, scheduler: Scheduler, keeps_failures: bool
    ) -> None:
        """Without `keeps_failures` a failed job stays unfinished, and a resume runs it again."""
        self._recorder = recorder
        self._witness = witness
        self._workers = scheduler.workers
        self._keeps_failures = keeps_failures
        # The journal's number for each unfinished job, by its index in the lane. A job that is
        # not in here leaves no record, and neither do its children.
        self._numbers: dict[int, int] = {}
        self.unread: Unread | None = None  # There is one if the program takes results singly.
        self.old_replies = OldReplies()
        # These are the numbers of the jobs that a signal has reached. They still get old replies.
        self._distrusted: dict[int, int] = {}

    @property
    def distrusted(self) -> int:
        return len(self._distrusted)

    def given(self, chunk: Chunk, matches: list[Match], is_input: bool, pace: r.Pace | None) -> int:
        """Returns the number of the first of these new jobs."""
        first = self._recorder.allot(len(chunk.items))
        marks = [match.mark for match in matches]
        items = list(map(freeze, chunk.items))
        traits = matches[0].traits
        self._recorder.note(r.Given(first, chunk.function, traits, items, marks, is_input, pace))
        return first

    def queued(self, index: int, number: int, count: int) -> None:
        self._numbers.update((index + n, number + n) for n in range(count))
        self._recorder.count_queued(number)

    # As a `GroupJournal`

    def submitted(self, chunk: Chunk, parents: list[int]) -> None:
        worker = self._workers[self._recorder.frame_from]
        held = next(c for c in worker.held if c.first <= parents[0] <= c.last)
        known = [
            (offset, parent)
            for offset, job in enumerate(parents)
            if (parent := self._numbers.get(_index_of(held, job))) is not None
        ]
        if not known:
            return
        first = self._recorder.allot(len(known))
        for number, (offset, _) in enumerate(known, first):
            self._numbers[chunk.index + offset] = number
        code = freeze(chunk.code)
        numbers = [parent for _, parent in known]
        items = [freeze(chunk.items[offset]) for offset, _ in known]
        options = tuple(chunk.options)
        self._recorder.note(r.Submitted(first, chunk.function, code, options, items, numbers))

    def finished(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        found = [self._numbers.pop(at, None) for at in range(index, index + len(encoded))]
        numbers = [number for number in found if number is not None]
        frozen = [freeze(v) for v, number in zip(encoded, found, strict=True) if number is not None]
        self._recorder.count_done(len(numbers))
        event = self._recorder.note(r.Finished(numbers, frozen))
        if self.unread is not None:
            for at, (result, number) in enumerate(zip(results, found, strict=True), index):
                self.unread.add(at, result, NO_EVENT if number is None else event)
                event += number is not None

    def failed(self, job: Chunk, error: Exception, rank: int) -> None:
        if (number := self._numbers.pop(job.index, None)) is None:
            return
        self._recorder.count_failure()
        if self._keeps_failures:
            code = freeze(job.code)
            stored = r.StoredJob(job.function, code, tuple(job.options), freeze(job.items[0]))
            packed = astuple(pack_error(error, "in an earlier run"))
            event = self._recorder.note(r.Raised(number, rank, packed, stored))
            if self.unread is not None:
                self._witness.saw_at_once(event)
        self._recorder.seal()

    def acted(self, job: Chunk, effects: Effects) -> None:
        if (number := self._numbers.get(job.index)) is not None:
            self._recorder.note(r.Acted(number, effects.digests, effects.sheds, format1=False))

    def old_reply(self, chunk: Chunk, job: int, ask: Payload) -> Reply | None:
        index = _index_of(chunk, job)
        number = self._numbers.get(index, self._distrusted.get(index))
        return None if number is None else self.old_replies.take(number, ask)

    def task_sent(
        self, chunk: Chunk, job: int, task: Payload, is_ask: bool
    ) -> HandlerWitness | None:
        if (number := self._numbers.get(_index_of(chunk, job))) is None:
            return None
        event = self._recorder.note(r.Sent(number, freeze(task), is_ask, chunk.rank))
        return HandlerWitness(self._witness, event)

    def withdrawn(self, job: Chunk | None) -> None:
        if job is None:
            # They stay pending, so a resume runs them unless it cancels them too.
            self._numbers.clear()
        elif job.index in self._numbers:
            self._recorder.count_cancelled()
            self._recorder.note(r.Cancelled(self._numbers.pop(job.index)))

    def dropped(self, chunk: Chunk) -> None:
        self._recorder.note_dropped(list(self._forget(chunk).values()))

    def abandoned(self) -> None:
        self._recorder.tear()

    def distrust(self, chunk: Chunk) -> None:
        """The signal may have killed a job's program, so nothing more from that job is trusted."""
        if numbers := self._forget(chunk):
            self._distrusted |= numbers
            self._recorder.note(r.Signalled())

    def _forget(self, chunk: Chunk) -> dict[int, int]:
        """Returns the numbers that its jobs have had, by their index."""
        indices = range(chunk.index, chunk.index + len(chunk.items))
        return {index: self._numbers.pop(index) for index in indices if index in self._numbers}


def _index_of(chunk: Chunk, job: int) -> int:
    """`job` is the id of one of the chunk's jobs."""
    return chunk.index + job - chunk.first
