"""An index of what earlier runs have left. It holds no results and no arguments.

A job that the program gave is a *root*. Its *events* are all that it and its descendants have
submitted, sent and returned. They are numbered in the order in which they arrived. The `Script` has
the order in which the program was shown them.
"""

from __future__ import annotations

import sys
from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

from ..._protocol.digest import DIGEST_BYTES
from ..._protocol.messages import ShedPoint
from . import record_types as r
from .format1 import UNKNOWN_JOB
from .records import RecordReader
from .script import NO_STEP, Kind, Script

PENDING, DONE, FAILED, CANCELLED, SUPERSEDED = range(5)

# Formats 1 and 2 do not say what the program has seen.
_GUESSED_WATCHING = r.Watching(shows_results=True, has_calls=False)


@dataclass(slots=True)
class PastEffects:
    """They are those of a job that has not finished."""

    digests: bytearray = field(default_factory=bytearray)
    sheds: list[ShedPoint] = field(default_factory=list)
    format1: bool = False


class _Mark(NamedTuple):
    fingerprint: bytes
    is_input: bool


class _Failure(NamedTuple):
    event: int
    next_job: int


class Past:
    def __init__(self, log: RecordReader, rerun_failed: bool) -> None:
        self.log = log
        self.reruns_failures = rerun_failed
        # These are by job.
        self.states = bytearray()
        self.functions: list[str] = []
        self.roots = array("q")
        self.is_input = bytearray()
        self.has_acted = bytearray()  # It has submitted or told.
        self.may_come_again = bytearray()  # A replay waits for the program to give such a job.
        self.required = bytearray()  # It is an error if the program does not give such a job again.
        self.effects: defaultdict[int, PastEffects] = defaultdict(PastEffects)
        # It has the rest of each fingerprint that is longer than a digest.
        self.orders: dict[int, bytes] = {}
        self.reached: dict[int, r.Reached] = {}  # They are by event.
        self.replies: dict[int, bytes] = {}  # They are digests, by the event of their ask.
        self.paces: dict[int, r.Pace] = {}
        # These are pending too, because this run's floor decides about them again.
        self.dropped: set[int] = set()
        self.failed_before: set[int] = set()  # So are these, because they are to run again.
        # These are by event.
        self.actors = array("q")
        self.void = bytearray()  # It marks the outcomes that no longer count.
        # These have the roots by their content, oldest first.
        self.inputs: dict[bytes, int | deque[int]] = {}
        self.submissions: dict[bytes, int | deque[int]] = {}
        self.trait_names: defaultdict[str, set[frozenset[str]]] = defaultdict(set)
        self.has_format1 = False
        self.has_calls = False
        self.input_ended = False
        self.script = Script()
        self.longest_work = 0.0
        self.longest_gap = 0.0

        self._frame_ends = array("q")
        self._has_events = bytearray()  # It is by job.
        self._watching = _GUESSED_WATCHING
        self._batch_starts: list[int] = []
        self._first_jobs: list[int] = []  # They are by batch too.
        self._pythons: list[str | None] = []
        self._python: str | None = None
        self._marks: dict[int, _Mark] = {}
        self._failures: dict[int, _Failure] = {}  # They are by job.
        # The program may have submitted these in answer to a failure that no longer counts.
        self._after_a_void_failure = range(0)
        self._provisional: list[int] | None = None
        self._latest_root = 0
        for batch in range(log.batches):
            self._batch_starts.append(len(self.actors))
            self._first_jobs.append(len(self.states))
            for frame in log.frames(batch):
                self._add_frame(frame)
            self._pythons.append(self._python)
        self._finish(rerun_failed)

    def locate(self, event: int) -> tuple[int, int]:
        """Its batch, and its position there."""
        batch = bisect_right(self._batch_starts, event) - 1
        return batch, event - self._batch_starts[batch]

    def batch_of_job(self, number: int) -> int:
        return bisect_right(self._first_jobs, number) - 1

    def python_of(self, batch: int) -> str | None:
        return self._pythons[batch]

    def end_of_frame(self, event: int) -> int:
        """The first event that has arrived later than this one, and not together with it."""
        return self._frame_ends[bisect_right(self._frame_ends, event)] if event >= 0 else 0

    def is_of_a_failed_call(self, event: int) -> bool:
        """Whether its job will run again for a call whose failure the program has been shown.

        The events of a run before that failure do not count, because the job has started afresh.
        """
        job = self.actors[event]
        if not self.has_calls or self.states[job] != PENDING:
            return False
        answer = self.script.answers[self.roots[job]]
        return answer != NO_STEP and event >= self.script.run_at(answer).first_event

    def _add_frame(self, records: list[r.Record]) -> None:
        events_before = len(self.actors)
        for record in records:
            self._add(record)
        if len(self.actors) > events_before:
            self._frame_ends.append(len(self.actors))

    def _add(self, record: r.Record) -> None:
        match record:
            case r.Finished():
                for number in record.numbers:
                    self._end(number, DONE)
                    self.effects.pop(number, None)
            case r.Given():
                self._add_roots(record)
            case r.Submitted():
                for parent in record.parents:
                    self._add_job(record.function, self._root_of(parent))
                    self._note_effect_of(parent)
            case r.Sent() if not record.is_ask:
                self._note_effect_of(record.number)
            case r.RunBegan():
                self._python = record.python
                self._provisional = []
                self._watching = _GUESSED_WATCHING
                self.script.begin_run()
            case r.Watching():
                self._watching = record
                self.has_calls = record.has_calls
                self.script.stop_guessing()
            case r.Marks():
                for mark, subject in record.read():
                    self.script.add_mark(mark, subject)
            case r.Lasted():
                self.longest_work = max(self.longest_work, record.work)
                self.longest_gap = max(self.longest_gap, record.gap)
            case r.Confirmed():
                for number in self._provisional or ():
                    self.required[number] = True
                self._provisional = None
            case r.Signalled():
                self._provisional = self._provisional or []
            case r.Raised():
                self._end(record.number, FAILED)
                self._failures[record.number] = _Failure(len(self.actors), len(self.states))
            case r.Acted():
                effects = self.effects[record.number]
                effects.digests += record.digests
                effects.sheds += record.sheds
                effects.format1 |= record.format1
            case r.Unreadable():
                self._end(record.number, PENDING)
                self.void[record.event] = True
            case r.Reached():
                self.reached[record.event] = record
            case r.Replied():
                self.replies[record.event] = record.content
            case r.Cancelled():
                self._end(record.number, CANCELLED)
            case r.Renamed():
                self._marks[record.number] = _Mark(record.mark, self._marks[record.number].is_input)
                self.trait_names[record.function].add(frozenset(record.traits))
            case r.Dropped():
                self.dropped.update(record.numbers)
            case r.Excused():
                for number in record.numbers:
                    self.required[number] = False
                    self.may_come_again[number] = False
            case r.Superseded():
                self._end(record.number, SUPERSEDED)
            case r.InputEnded():
                self.input_ended = True
        for actor, kind in zip(r.actors_of(record), self._kinds_of(record), strict=False):
            self._add_event(actor, kind)

    def _kinds_of(self, record: r.Record) -> Iterable[Kind]:
        if isinstance(record, r.Sent):
            return [Kind.ASK if record.is_ask else Kind.TELL]
        if isinstance(record, r.Finished) and self._watching.shows_values:
            return [Kind.RESULT if self.is_input[job] else Kind.UNSEEN for job in record.numbers]
        if isinstance(record, r.Finished) and self._watching.shows_results:
            return [Kind.UNSEEN if value is None else Kind.RESULT for value in record.values]
        if isinstance(record, r.Raised) and self._watching.shows_results:
            return [Kind.FAILURE]
        return repeat(Kind.UNSEEN)

    def _add_roots(self, given: r.Given) -> None:
        if given.traits is None:
            self.has_format1 = True
        else:
            self.trait_names[given.function].add(frozenset(given.traits))
        for root, mark in enumerate(given.marks, given.first):
            self._latest_root = root
            self._add_job(given.function, root)
            self._marks[root] = _Mark(mark, given.is_input)
            self.is_input[root] = given.is_input
            self.may_come_again[root] = True
            if self._provisional is None:
                self.required[-1] = True
            else:
                self._provisional.append(root)
        if given.pace is not None:
            self.paces[given.first] = given.pace
            self.longest_gap = max(self.longest_gap, given.pace.gap)

    def _add_job(self, function: str, root: int) -> None:
        self.states.append(PENDING)
        self.functions.append(sys.intern(function))
        self.roots.append(root)
        self.required.append(False)
        self.is_input.append(False)
        self.has_acted.append(False)
        self.may_come_again.append(False)
        self._has_events.append(False)
        self.script.add_job()

    def _note_effect_of(self, job: int) -> None:
        if job != UNKNOWN_JOB:
            self.has_acted[job] = True

    def _root_of(self, actor: int) -> int:
        """The root given last is a safe guess: an unchanged program gives it before the event."""
        return self._latest_root if actor == UNKNOWN_JOB else self.roots[actor]

    def _add_event(self, actor: int, kind: Kind) -> None:
        root = self._root_of(actor)
        self._has_events[root] = True
        self.script.add_event(kind, actor, root)
        self.actors.append(actor)
        self.void.append(False)

    def _end(self, number: int, state: int) -> None:
        self.states[number] = state
        self.dropped.discard(number)
        if self._failures and number in self._failures:
            self._void(self._failures.pop(number))

    def _void(self, failure: _Failure) -> None:
        self.void[failure.event] = True
        first = failure.next_job
        if self._after_a_void_failure:
            first = min(first, self._after_a_void_failure.start)
        self._after_a_void_failure = range(first, len(self.states))

    def _finish(self, rerun_failed: bool) -> None:
        for number in list(self._failures) if rerun_failed else ():
            self._end(number, PENDING)
            self.failed_before.add(number)
        if SUPERSEDED in self.states:
            for number, root in enumerate(self.roots):
                if self.states[root] == SUPERSEDED:
                    self.states[number] = SUPERSEDED
                    self.required[number] = False
                    self.may_come_again[number] = False
                    self.failed_before.discard(number)
        # The newest comes first.
        while self._marks:
            number, (mark, is_input) = self._marks.popitem()
            if self.states[number] == SUPERSEDED:
                continue
            if not is_input and not self._has_events[number]:
                self.required[number] = False  # It has left no trace, so nothing would be lost.
            if not is_input and number in self._after_a_void_failure:
                self.required[number] = False
            if len(mark) > DIGEST_BYTES:
                self.orders[number] = mark[DIGEST_BYTES:]
                mark = mark[:DIGEST_BYTES]
            table = self.inputs if is_input else self.submissions
            equal = table.setdefault(mark, number)
            if isinstance(equal, deque):
                equal.appendleft(number)
            elif equal != number:
                table[mark] = deque([number, equal])
        self.script.finish()
        del self._has_events
