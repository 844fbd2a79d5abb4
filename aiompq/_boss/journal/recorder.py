"""Gathers the records of one journal, numbers its jobs and events, and keeps its counts.

A frame's records are written together, so a job's children never reach the disk without either
its result or the digests that stop it from submitting them again. A frame that is broken off is
*torn*. From then on the journal only learns in which order the program sees the earlier events.
"""

from __future__ import annotations

from collections.abc import Callable

from . import record_types as r
from .file import Counts
from .past import DONE, FAILED, PENDING
from .records import PYTHON
from .writer import Writer

# Shorter spans make no difference to how long a replay waits.
_SHORTEST_SECONDS = 0.25


class Recorder:
    def __init__(self, writer: Writer, watching: r.Watching, point: Callable[[], int]) -> None:
        """`point` tells how far the replay has come."""
        self._writer = writer
        self._point = point
        self._marked_point = r.AFTER_ALL_STEPS
        past = writer.past
        self.next_number = len(past.states)
        self._next_event = len(past.actors)
        self._done, self._pending, self._failed = map(past.states.count, (DONE, PENDING, FAILED))
        self._input_ended = past.input_ended
        self._dropped_earlier = past.dropped
        self._dropped = len(past.dropped)
        self._pending -= self._dropped
        # They count as failed until they are queued, because the program may not give them again.
        self._failed_before = past.failed_before
        self._failed += len(past.failed_before)
        self._pending -= len(past.failed_before)
        self._longest = r.Lasted(past.longest_work, past.longest_gap)
        self._sealed = self._counts()
        self._sealed_dropped = self._dropped
        self._records: list[r.Record] = []
        self._marks: list[int] = []  # They come after all those records.
        self._opening: list[r.Record] = [r.RunBegan(PYTHON), watching]
        self.frame_from = 0  # During a frame, it is the sender's rank.
        self._first_event_of_the_frame = self._next_event
        self._first_torn_event: int | None = None
        self.on_trial = False

    def note(self, record: r.Record) -> int:
        """Returns the number of its first event."""
        first_event = self._next_event
        if events := len(r.actors_of(record)):
            self._next_event += events
            self._mark_the_point()
        self._take_in_the_marks()
        self._records.append(record)
        self.seal()
        return first_event

    def mark(self, mark: r.Mark, subject: int = 0) -> None:
        """It is sealed with the next record, or at the next tick."""
        self._mark_the_point()
        self._marks.append(mark.about(subject))

    def _mark_the_point(self) -> None:
        if (point := self._point()) != self._marked_point:
            self._marked_point = point
            self._marks.append(r.Mark.POINT_OF_THE_REPLAY.about(point))

    def take_back(self, mark: r.Mark, subject: int) -> bool:
        """It is possible only while nothing has come after that mark."""
        is_last = self._marks[-1:] == [mark.about(subject)]
        if is_last:
            self._marks.pop()
        return is_last

    def note_work(self, seconds: float) -> None:
        """The program has taken that long over one result or task."""
        if seconds > _SHORTEST_SECONDS and seconds > 1.25 * self._longest.work:
            self._longest = self._longest._replace(work=seconds)
            self.note(self._longest)

    def note_gap(self, seconds: float) -> None:
        """It has let that much time pass before it gave or cancelled a job."""
        if seconds > _SHORTEST_SECONDS and seconds > 1.25 * self._longest.gap:
            self._longest = self._longest._replace(gap=seconds)
            self.note(self._longest)

    # The counts

    def allot(self, count: int) -> int:
        """Returns the number of the first of these new jobs."""
        self._pending += count
        self.next_number += count
        return self.next_number - count

    def count_done(self, count: int) -> None:
        self._pending -= count
        self._done += count

    def count_failure(self) -> None:
        self._pending -= 1
        self._failed += 1

    def count_cancelled(self) -> None:
        self._pending -= 1

    def count_undone(self) -> None:
        self._done -= 1
        self._pending += 1

    def count_revived(self) -> None:
        self._pending += 1

    def count_queued(self, number: int) -> None:
        if number in self._dropped_earlier:
            self._pending += 1
            self._dropped -= 1
        elif number in self._failed_before:
            self._pending += 1
            self._failed -= 1

    def note_dropped(self, numbers: list[int]) -> None:
        self._pending -= len(numbers)
        self._dropped += len(numbers)
        if news := [number for number in numbers if number not in self._dropped_earlier]:
            self.note(r.Dropped(news))

    # The run

    def confirm(self) -> None:
        self._note_in_passing(r.Confirmed())

    def end_phase(self) -> None:
        self._note_in_passing(r.Marks([r.Mark.PHASE_ENDED.about(0)]))

    def _note_in_passing(self, record: r.Record) -> None:
        """A run that adds nothing else leaves the file as it is."""
        self._take_in_the_marks()
        has_written_nothing = self._opening and not self._records
        (self._opening if has_written_nothing else self._records).append(record)

    def put_on_trial(self) -> None:
        """The program may yet be refused, so nothing is written until `acquit`."""
        self.on_trial = True

    def acquit(self) -> None:
        self.on_trial = False
        self.seal()

    def input_ended(self) -> None:
        if not self._input_ended:
            self._input_ended = True
            self.note(r.InputEnded())

    def completed(self, distrusted: int) -> None:
        """Old jobs that the program has not given again are no longer waited for.

        The `distrusted` ones have ended with no record, so a resume will run them.
        """
        self._pending = distrusted
        if self._opening:
            # A run with `rerun_failed` may have been stopped while failures were pending.
            self._sealed = self._writer.old_counts
        self.seal()

    # Frames

    def begin_frame(self, rank: int) -> None:
        # What the program has seen so far must not be lost with a frame that is never finished.
        if self._marks or self._records:
            self.seal()
        self.frame_from = rank
        self._first_event_of_the_frame = self._next_event

    def end_frame(self) -> None:
        self.frame_from = 0
        self.seal()

    def tear(self) -> None:
        """If a frame is under way, it is dropped. What has been sealed is still a true past."""
        if self.frame_from and self._first_torn_event is None:
            self._first_torn_event = self._first_event_of_the_frame

    def seal(self) -> None:
        if self.on_trial:
            return
        if self._first_torn_event is not None:
            self._seal_sightings_before(self._first_torn_event)
        elif not self.frame_from:
            self._seal_everything()

    def _seal_everything(self) -> None:
        self._take_in_the_marks()
        counts = self._counts()
        if self._records or counts != self._sealed:
            self._sealed = counts
            self._sealed_dropped = self._dropped
            self._write(self._records)
            self._records = []

    def _seal_sightings_before(self, first_torn_event: int) -> None:
        self._take_in_the_marks()
        codes = [
            mark.about(subject)
            for record in self._records
            if isinstance(record, r.Marks)
            for mark, subject in record.read()
            if mark is r.Mark.POINT_OF_THE_REPLAY
            or (mark in (r.Mark.SHOWN, r.Mark.ENDED) and subject < first_torn_event)
        ]
        self._records = []
        if codes:
            self._write([r.Marks(codes)])

    def _write(self, records: list[r.Record]) -> None:
        self._writer.add(self._opening + records, self._sealed, self._sealed_dropped)
        self._opening = []

    def _take_in_the_marks(self) -> None:
        if self._marks:
            self._records.append(r.Marks(self._marks))
            self._marks = []

    def _counts(self) -> Counts:
        return Counts(self._done, self._pending, self._failed, self._input_ended)
