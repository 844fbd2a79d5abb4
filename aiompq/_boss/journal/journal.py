"""Puts a journal behind a queue. The running program is the truth; the journal only remembers."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias

import anyio

from ..._errors import QueueFull
from ..._job import Job
from ..._scheduler.work import Chunk
from ..._system import system
from ..._system.handlers import Overhearing
from ..core.group import Hold, JobGroup, Pause
from ..jobs.inputs import InputReader
from ..services import Services
from .matching import Match, Matcher, Recogniser
from .past import CANCELLED, DONE, FAILED, NO_EVENT, PENDING
from .record_types import Excused, Pace, Renamed, Superseded
from .recorder import Recorder
from .refusal import refusal
from .replay import Replay
from .writer import Writer

JournalPath: TypeAlias = str | os.PathLike[str] | None

_log = logging.getLogger("aiompq")

# No new job starts while one write has taken this long: a kill would lose too much.
_MOST_SECONDS_BEHIND = 0.5
_SECONDS_FOR_A_LATE_SUBMISSION = 2.0


class Journal:
    def __init__(
        self, services: Services, path: str | os.PathLike[str], rerun_failed: bool = False
    ) -> None:
        self._services = services
        self._path = os.fsdecode(path)
        self._rerun_failed = rerun_failed
        # It has the number of each replayed submission, by its id.
        self._roots: dict[int, int] = {}
        self._confirmed = self._warned = self._cancelled = False
        self._phase = 0  # It counts how often the queue has been read to its end.
        self._given_at = system.clock.now()
        # It counts the submissions of each phase that `_pace` expects.
        self._awaited = Counter[int]()
        self._longest_gap = 0.0
        self._diverged = False

    async def open(self, group: JobGroup, reader: InputReader) -> None:
        self._group = group
        self._reader = reader
        self._writer = Writer(self._path, self._rerun_failed)
        try:
            await system.loops.in_thread(self._writer.loaded.wait)
            if self._writer.error is not None:
                raise self._writer.error
            self._services.engine.check_usable()
        except BaseException:
            self._writer.close()
            raise
        self._past = past = self._writer.past
        self._matcher = Matcher(past, self._services.shares.old_digests)
        self._recorder = Recorder(group, self._services.engine.scheduler, self._writer, self._tick)
        self._replay = Replay(
            self._services,
            group,
            past,
            self._restore,
            lambda: self.behind,
            self._inputs_are_checked,
        )
        group.guard()
        done, pending, failed = map(past.states.count, (DONE, PENDING, FAILED))
        for observer in self._services.engine.observers:
            observer.resumed(done, failed)
        self._services.engine.observers.append(self._recorder)
        self._signals = Overhearing(self._recorder.note_signal_to_all)
        if not self._inputs_are_checked():
            self._recorder.put_on_trial()
        for phase, gap in past.paces.values():
            self._awaited[phase] += 1
            self._longest_gap = max(self._longest_gap, gap)
        self._given_at = system.clock.now()
        self._tick()
        self._confirm()
        if past.states:
            _log.info("aiompq: resuming %s, with %d jobs pending", self._path, pending)
            if past.has_format1:
                self._services.shares.old_digests()  # This lets old handles find their values.
            self._replay.start()

    async def close(self, completed: bool, check: bool) -> None:
        """`completed`: the queue has been read to its end. `check`: no exception is under way."""
        error: Exception | None = None
        if completed and check and not self._cancelled:
            missing = list(self._matcher.missing(is_input=False))
            # What a program submits in answer to results may depend on their timing. If it has
            # taken another path this time, the old one is not needed.
            if missing and not (self._diverged and self._past.paces.keys().isdisjoint(missing)):
                error = refusal(self._matcher, is_input=False)
            else:
                if missing:
                    self._recorder.note(Excused(missing))
                self._recorder.completed()
        self._signals.close()
        if self._recorder in (observers := self._services.engine.observers):
            observers.remove(self._recorder)
        try:
            with anyio.CancelScope(shield=True):
                await system.loops.in_thread(self._writer.close)
        finally:
            # The first call may not have run, as asyncio's own cancellation passes any shield.
            self._writer.close()
        error = self._writer.error or error
        if check and error is not None and error is not self._group.error:
            raise error

    # As an input's `Intake`

    @property
    def behind(self) -> bool:
        return bool(self._matcher.missing_inputs) and not self._reader.stopped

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
        if self.behind and index is not None:
            try:
                self._services.engine.check_room(chunk)
            except QueueFull:
                raise refusal(self._matcher, is_input=True, gave_up=True) from None
        self._replay.gifts += len(matches)
        self._given_at = system.clock.now()
        job_id = 0
        for is_new, group in groupby(enumerate(matches), lambda entry: entry[1].old is None):
            offsets, some = zip(*group, strict=True)
            if is_new:
                job_id = self._take_new(_piece(chunk, offsets), index, offsets[0], list(some), pace)
                continue
            for offset, match in zip(offsets, some, strict=True):
                job_id = self._take_old(chunk, index, offset, match)
        self._confirm()
        return job_id

    def input_ended(self) -> None:
        if self._matcher.missing_inputs:
            raise refusal(self._matcher, is_input=True)
        self._recorder.input_ended()

    # The queue's own calls

    @property
    def is_replaying(self) -> bool:
        return self.behind or self._replay.has_events_due

    def submit(self, chunk: Chunk, job: Job[Any], in_reaction: bool) -> int:
        match = Recogniser(self._matcher, job.fn, is_input=False, mapped=False)(job)
        self._diverged |= in_reaction and match.old is None
        job_id = self.take(chunk, None, [match], None if in_reaction else self._pace())
        job_id = job_id or self._services.engine.scheduler.unused_id()
        if match.old is not None and self._past.first_events[match.old] != NO_EVENT:
            self._roots[job_id] = match.old
        return job_id

    def cancel(self, job_id: int | None) -> None:
        if job_id is None:
            self._cancelled = True
            self._replay.cancel(None)
            self._awaited[self._phase] = 0
            self._hold_for_submissions()
            self._confirm()
        elif job_id in self._roots:
            self._replay.cancel(self._roots.pop(job_id))

    def drained(self) -> None:
        self._phase += 1
        self._roots.clear()
        self._given_at = system.clock.now()
        self._hold_for_submissions()

    def _pace(self) -> Pace:
        """A job that is not submitted in answer to a result or a task comes in its own time.

        Old results come sooner than they did, so on a resume the queue could run dry and end
        before that job has come again. It waits, for about as long as such jobs took to come.
        """
        return Pace(self._phase, gap=round(system.clock.now() - self._given_at, 3))

    def _hold_for_submissions(self) -> None:
        patience = _SECONDS_FOR_A_LATE_SUBMISSION + 2 * self._longest_gap
        wanted = self._awaited[self._phase] > 0 and system.clock.now() - self._given_at < patience
        is_holding = self._group.holds_for(Hold.LATE_SUBMISSION)
        if wanted and not is_holding:
            self._group.hold(Hold.LATE_SUBMISSION)
        elif is_holding and not wanted:
            self._group.release(Hold.LATE_SUBMISSION)

    def _take_new(
        self, chunk: Chunk, index: int | None, offset: int, matches: list[Match], pace: Pace | None
    ) -> int:
        for match in matches:
            if match.supersedes is not None:
                self._supersede(match.supersedes)
        self._services.engine.repeats.merge(chunk)
        first = self._recorder.given(chunk, matches, index is not None, pace)
        self._add(chunk, None if index is None else index + offset, first)
        return chunk.first

    def _take_old(self, chunk: Chunk, index: int | None, offset: int, match: Match) -> int:
        past = self._past
        number = match.old
        assert number is not None
        index = None if index is None else index + offset
        self._arrived(number)
        if past.states[number] == CANCELLED:
            # It is for the program to cancel it again, or not.
            past.states[number] = PENDING
            self._recorder.revive()
        self._replay.begin(number, chunk, offset, index)
        if past.states[number] != PENDING:
            return 0
        if match.renamed:
            self._recorder.note(Renamed(number, chunk.function, match.traits, match.mark))
        self._restore(piece := _piece(chunk, (offset,)), number, index)
        return piece.first

    def _arrived(self, number: int) -> None:
        if pace := self._past.paces.pop(number, None):
            self._awaited[pace.phase] -= 1
            self._hold_for_submissions()

    def _supersede(self, number: int) -> None:
        self._arrived(number)
        self._recorder.note(Superseded(number))
        if not self._warned:
            self._warned = True
            _log.warning(
                "aiompq: %s runs again, because a dict in its arguments has another order than in "
                "%s. If that dict is built from a set, sort the set.",
                self._past.functions[number],
                self._path,
            )

    def _restore(self, chunk: Chunk, number: int, index: int | None = None) -> None:
        if effects := self._past.effects.pop(number, None):
            chunk.alone = True
            old_shares = self._services.shares.old_digests() if effects.format1 else None
            at = self._group.lane.next_index if index is None else index
            self._group.remember(at, bytes(effects.digests), effects.sheds, old_shares)
        self._add(chunk, index, number)

    def _add(self, chunk: Chunk, index: int | None, number: int) -> None:
        at = self._group.lane.next_index if index is None else index
        count = len(chunk.items)
        self._recorder.queued(at, number, count)
        self._services.engine.add(chunk, index)

    def _inputs_are_checked(self) -> bool:
        """An async input may itself be waiting for the old results."""
        return not self.behind or self._reader.is_async

    def _confirm(self) -> None:
        """Until then this may be the wrong program, whose jobs the right one need not give."""
        if self._recorder.on_trial and self._inputs_are_checked():
            self._recorder.acquit()
        matcher = self._matcher
        if not (self._confirmed or matcher.missing_inputs or matcher.missing_submissions):
            self._confirmed = True
            self._recorder.confirm()

    def _tick(self) -> None:
        if self._writer.error is not None:
            self._group.fail(self._writer.error)
        if not self._services.engine.pool.crew.have_own_processes:
            self._signals.renew()
        self._hold_for_submissions()
        if self._writer.seconds_behind() > _MOST_SECONDS_BEHIND:
            self._group.pause(Pause.SLOW_DISK)
        else:
            self._group.resume(Pause.SLOW_DISK)


def _piece(chunk: Chunk, offsets: tuple[int, ...]) -> Chunk:
    if len(offsets) == len(chunk.items):
        return chunk
    weight = chunk.weight * len(offsets) // len(chunk.items)
    return replace(chunk, items=chunk.items[offsets[0] : offsets[-1] + 1], weight=weight)
