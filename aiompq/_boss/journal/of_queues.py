"""Puts a journal behind a queue or a map. The running program is the truth."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from ..._errors import QueueFull
from ..._job import Job
from ..._scheduler.work import Chunk
from ..._system import system
from ..core.group import Hold, JobGroup, Pause
from ..jobs.inputs import InputReader
from ..services import Services
from .matching import Match, Recogniser
from .open_journal import OpenJournal, load
from .past import DONE
from .record_types import Excused, Mark, Pace, Watching
from .recording import Recording
from .refusal import Lack, refusal
from .replay import Awaited
from .stage import Stage, Unfinished
from .unread import Unread, UnreadResults, UnreadValues
from .witness import NO_EVENT

JournalPath: TypeAlias = str | os.PathLike[str] | None

_SECONDS_FOR_A_LATE_SUBMISSION = 2.0


class QueueJournal:
    def __init__(
        self, services: Services, path: str | os.PathLike[str], rerun_failed: bool = False
    ) -> None:
        self._services = services
        self._path = os.fsdecode(path)
        self._rerun_failed = rerun_failed
        self._roots: dict[int, int] = {}  # It has the number of each submission, by its id.
        # It has the event that each reader has taken last. A finished task may hold its result.
        self._in_hand = WeakKeyDictionary[object, int]()
        self._confirmed = False
        self._cancelled = False
        self._diverged = False
        self._warns_of_late_inputs = False
        self._given_at = system.clock.now()
        self._opened_at: float | None = None  # It is None once the program has begun to read.
        # It counts the submissions of each phase that `_pace` expects.
        self._awaited = Counter[int]()

    async def open(self, group: JobGroup, reader: InputReader, unread: Unread | None) -> None:
        """There is an `unread` if the program takes results one by one."""
        self._group = group
        self._reader = reader
        writer = await load(self._services, self._path, self._rerun_failed, has_calls=False)
        watching = Watching(
            shows_results=isinstance(unread, UnreadResults),
            has_calls=False,
            shows_values=isinstance(unread, UnreadValues),
        )
        self._journal = journal = OpenJournal(self._services, writer, self, watching)
        self._past = journal.past
        self._matcher = journal.matcher
        self._recorder = journal.recorder
        scheduler = self._services.engine.scheduler
        keeps_failures = group.collector.keeps_failures
        self._recording = Recording(self._recorder, journal.witness, scheduler, keeps_failures)
        self._recording.unread = unread
        self._stage = Stage(journal, group, self._recording)
        group.at_end(journal.player.ring)
        if not self._inputs_are_checked():
            self._recorder.put_on_trial()
            group.pause(Pause.MISSING_INPUTS)
        self._awaited.update(pace.phase for pace in self._past.paces.values())
        self._given_at = system.clock.now()
        self._opened_at = system.clock.now()
        journal.tick()
        self._confirm()
        journal.player.start()

    async def close(self, completed: bool, check: bool) -> None:
        """`completed`: the queue has been read to its end. `check`: no exception is under way."""
        error: Exception | None = None
        if completed and check and not self._cancelled:
            missing = list(self._matcher.missing(is_input=False))
            # What a program submits in answer to results may depend on their timing. If it has
            # taken another path this time, the old one is not needed.
            if missing and not (self._diverged and self._past.paces.keys().isdisjoint(missing)):
                error = refusal(self._matcher, Lack.SUBMISSION)
            else:
                if missing:
                    self._recorder.note(Excused(missing))
                self._recorder.completed(self._recording.distrusted)
        if self._reader.may_change and self.has_new_jobs:
            self._warn_of_replaced_inputs()
        await self._journal.close_in_a_thread()
        error = self._journal.error or error
        if check and error is not None and error is not self._group.error:
            raise error

    # As an input's `Intake`

    @property
    def behind(self) -> bool:
        return not self._inputs_are_checked() or self._journal.replay.awaits_an_input

    @property
    def has_new_jobs(self) -> bool:
        return self._journal.replay.has_new_jobs

    @property
    def is_unchecked(self) -> bool:
        return self._recorder.on_trial

    def recogniser(self, fn: Callable[..., Any], mapped: bool) -> Recogniser:
        recogniser = Recogniser(self._matcher, fn, is_input=True, mapped=mapped)
        if mapped:
            # Its traits are taken now, because the function has just been pickled.
            _ = recogniser.function
        return recogniser

    def take(
        self, chunk: Chunk, index: int | None, matches: list[Match], pace: Pace | None = None
    ) -> int:
        """Queue those of the jobs that are unfinished. Returns the last one's id, or 0."""
        if index is not None:
            self._check_room_for_more_inputs(chunk)
            if self._reader.is_async and matches[0].old is None:
                self._recorder.note_gap(system.clock.now() - self._given_at)
        self._given_at = system.clock.now()
        job_id = 0
        for is_new, group in groupby(enumerate(matches), lambda entry: entry[1].old is None):
            offsets, some = zip(*group, strict=True)
            if is_new:
                at = None if index is None else index + offsets[0]
                job_id = self._take_new(_piece(chunk, offsets), at, list(some), pace)
                continue
            for offset, match in zip(offsets, some, strict=True):
                job_id = self._take_old(chunk, index, offset, match)
        self._confirm()
        return job_id

    def input_ended(self) -> None:
        if self._matcher.missing_inputs and self._reader.may_change:
            self._recorder.note(Excused(list(self._matcher.missing(is_input=True))))
        elif self._matcher.missing_inputs:
            is_lazy = self._reader.unread is None
            raise refusal(self._matcher, Lack.LAZY_INPUT if is_lazy else Lack.INPUT)
        self._recorder.input_ended()
        self._expect_no_more_inputs()

    # The queue's own calls

    @property
    def is_replaying(self) -> bool:
        return self._lacks_inputs() or self._journal.replay.has_steps_due

    def submit(self, chunk: Chunk, job: Job[Any], in_reaction: bool) -> int:
        match = Recogniser(self._matcher, job.fn, is_input=False, mapped=False)(job)
        self._diverged |= in_reaction and match.old is None
        number = self._recorder.next_number if match.old is None else match.old
        job_id = self.take(chunk, None, [match], None if in_reaction else self._pace())
        job_id = job_id or self._services.engine.scheduler.unused_id()
        self._roots[job_id] = number
        return job_id

    def cancel(self, job_id: int | None) -> None:
        journal = self._journal
        root = None if job_id is None else self._roots.pop(job_id, None)
        if job_id is not None and root is None:
            return
        if not journal.player.is_playing:
            self._recorder.mark(Mark.ALL_CANCELLED if root is None else Mark.CANCELLED, root or 0)
        if root is None:
            self._cancelled = True
            journal.replay.all_cancelled()
            self._expect_no_more_inputs()
            self._awaited[self._phase] = 0
            self._hold_for_submissions()
            self._confirm()
        elif journal.player.is_playing:
            journal.replay.cancelled(root)
        journal.player.note_progress()

    def reader_is_back(self, reader: object) -> None:
        """That task of the event loop has finished with its last result, if it has had one."""
        if self._opened_at is not None:
            self._recorder.note_work(system.clock.now() - self._opened_at)
            self._opened_at = None
        self._journal.witness.finished_with(self._in_hand.pop(reader, NO_EVENT))
        self._journal.player.hurry()

    def reader_has_made_room(self) -> None:
        self._journal.player.ring()

    def reader_takes_a_result(self, reader: object) -> None:
        assert self._recording.unread is not None
        self._in_hand[reader] = event = self._recording.unread.take()
        self._journal.witness.saw(event)

    def drained(self) -> None:
        self._roots.clear()
        self._given_at = system.clock.now()
        self._end_phase()

    # As the journal's `Owner`

    @property
    def has_left(self) -> bool:
        return self._group.ended

    @property
    def is_ready(self) -> bool:
        return self._inputs_are_checked() and not self._group.collector.full

    def replay_began(self) -> None:
        self._group.hold(Hold.REPLAY)
        self._group.pause(Pause.REPLAY)

    def replay_waits(self, awaited: Awaited) -> None:
        if self._journal.replay.awaits_an_input and self._reader.is_held_back:
            self._go_on_without_the_inputs()
        self._group.read_on()

    def replay_ended(self) -> None:
        self._group.resume(Pause.REPLAY)
        self._group.release(Hold.REPLAY)

    def fail(self, error: BaseException) -> None:
        self._group.fail(error)

    def stage_of(self, root: int) -> Stage | None:
        return None if self._group.ended else self._stage

    def restore(self, root: int, job: Unfinished) -> None:
        self._stage.restore(job)

    def steps_ended(self, root: int) -> None:
        pass

    async def answer(self, root: int) -> None:
        raise AssertionError("only a call has an answer")

    def tick(self, is_disk_slow: bool) -> None:
        self._hold_for_submissions()
        if is_disk_slow:
            self._group.pause(Pause.SLOW_DISK)
        else:
            self._group.resume(Pause.SLOW_DISK)

    def superseded(self, root: int) -> None:
        self._arrived(root)

    def run_is_stopping(self) -> None:
        """The group has failed, which says it all."""

    # Jobs

    def _check_room_for_more_inputs(self, chunk: Chunk) -> None:
        if not self.behind:
            return
        try:
            self._services.engine.check_room(chunk)
        except QueueFull:
            if self._lacks_inputs():
                raise refusal(self._matcher, Lack.INPUT_OUT_OF_REACH) from None
            self._go_on_without_the_inputs()

    def _go_on_without_the_inputs(self) -> None:
        """There is no room to read those that the replay waits for, so they may come later."""
        is_in_input_order = self._group.collector.is_in_input_order
        self._warns_of_late_inputs = self._past.script.has_tasks or not is_in_input_order
        self._expect_no_more_inputs()

    def _warn_of_replaced_inputs(self) -> None:
        """The values are right, but the program may not know that it has begun afresh."""
        past = self._past
        left_out = self._matcher.unclaimed(is_input=True)
        count = sum(past.states[job] == DONE and past.may_come_again[job] for job in left_out)
        if count:
            self._journal.warn_once(
                "aiompq: %d finished inputs of %s have not come again, and others have come "
                "instead. If the input is made from the values so far, it has to yield each item "
                "with no await after making it.",
                count,
            )

    def _expect_no_more_inputs(self) -> None:
        self._journal.replay.input_ended()
        self._journal.player.note_progress()

    def _take_new(
        self, chunk: Chunk, index: int | None, matches: list[Match], pace: Pace | None
    ) -> int:
        first = self._stage.record_new(chunk, matches, index is not None, pace)
        if self._journal.replay.awaits_a_gift():
            self._journal.player.start()  # This may be the first job of a phase that has old ones.
        self._stage.queue(chunk, first, index)
        return chunk.first

    def _take_old(self, chunk: Chunk, index: int | None, offset: int, match: Match) -> int:
        assert match.old is not None
        index = None if index is None else index + offset
        # A job that comes in its own time may this time come before the end of the queue.
        while self._phase < self._past.script.given_in[match.old]:
            self._end_phase()
        self._arrived(match.old)
        if self._warns_of_late_inputs and self._journal.replay.is_overtaken(match.old):
            self._journal.player.warn(
                "its input could not be read as far ahead as before. The input has changed, or "
                "buffersize or max_queued is smaller"
            )
        is_unfinished = self._stage.recognise_old(chunk, offset, index, match)
        self._journal.player.begin(match.old)
        if not is_unfinished:
            return 0
        piece = _piece(chunk, (offset,))
        self._stage.queue(piece, match.old, index)
        return piece.first

    @property
    def _phase(self) -> int:
        return self._journal.replay.phase

    def _end_phase(self) -> None:
        self._recorder.end_phase()
        self._journal.replay.phase_ended()
        self._hold_for_submissions()

    def _pace(self) -> Pace:
        """A job that is not submitted in answer to a result or a task comes in its own time.

        Old results come sooner than they did, so on a resume the queue could run dry and end
        before that job has come again. It waits, for about as long as such jobs took to come.
        """
        return Pace(self._phase, gap=round(system.clock.now() - self._given_at, 3))

    def _hold_for_submissions(self) -> None:
        patience = _SECONDS_FOR_A_LATE_SUBMISSION + 2 * self._past.longest_gap
        wanted = self._awaited[self._phase] > 0 and system.clock.now() - self._given_at < patience
        is_holding = self._group.holds_for(Hold.LATE_SUBMISSION)
        if wanted and not is_holding:
            self._group.hold(Hold.LATE_SUBMISSION)
        elif is_holding and not wanted:
            self._group.release(Hold.LATE_SUBMISSION)

    def _arrived(self, number: int) -> None:
        if pace := self._past.paces.pop(number, None):
            self._awaited[pace.phase] -= 1
            self._hold_for_submissions()

    def _lacks_inputs(self) -> bool:
        reader = self._reader
        return bool(self._matcher.missing_inputs) and not (reader.stopped or reader.may_change)

    def _inputs_are_checked(self) -> bool:
        """An async input may itself be waiting for the old results."""
        return not self._lacks_inputs() or self._reader.is_async

    def _confirm(self) -> None:
        """Until then this may be the wrong program, whose jobs the right one need not give."""
        if self._recorder.on_trial and self._inputs_are_checked():
            self._recorder.acquit()
            self._group.resume(Pause.MISSING_INPUTS)
        matcher = self._matcher
        if not (self._confirmed or matcher.missing_inputs or matcher.missing_submissions):
            self._confirmed = True
            self._recorder.confirm()


def _piece(chunk: Chunk, offsets: tuple[int, ...]) -> Chunk:
    if len(offsets) == len(chunk.items):
        return chunk
    weight = chunk.weight * len(offsets) // len(chunk.items)
    return replace(chunk, items=chunk.items[offsets[0] : offsets[-1] + 1], weight=weight)
