"""The order in which earlier runs showed things to the program, as a list of steps.

A run marks each moment at which the program sees an event, or has finished with one. The marks
become steps, in their order. An event that the program cannot see, such as the birth of a child,
is a step where it arrived. Events that no run has shown yet come last.

Each step belongs to a root, and each root's steps are chained. So the steps of a job that the
program no longer gives cost nothing.

A queue's *phase* ends each time that it is read to its end. A later run may add steps to an early
phase, and they come before those of the next.

The program may see something new in the middle of a replay, such as the tasks of a failed call that
runs again. Such steps are *inserted*: they are added at the end, but have an earlier `Place`.

Formats 1 and 2 have no marks. Their steps are *guessed* from the order of arrival.
"""

from __future__ import annotations

from array import array
from bisect import bisect_right
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from .record_types import AFTER_ALL_STEPS, Mark, step_before

NO_STEP = -1

# Steps are taken in the order of these. The first number is the step's phase. The second is its
# *turn*, which is its own position, or that of the step before which it has been inserted.
Place: TypeAlias = tuple[int, ...]


def phase_of(place: Place) -> int:
    return place[0]


def turn_of(place: Place) -> int:
    return place[1]


class Act(IntEnum):
    """What a step does. Its subject is an event, unless it says otherwise."""

    NOTHING = 0
    # The program cannot tell when these come, or no run has shown them.
    DELIVER = 1
    SHOW_RESULT = 2
    # It is a task or a failure.
    SHOW_AT_ONCE = 3
    AWAIT_END = 4
    CANCEL_HANDLER = 5
    # Its subject is the number of events that had arrived when the program cancelled the root.
    AWAIT_CANCEL = 6
    # It has no subject. The root is a call, which returns or raises.
    ANSWER = 7


class Kind(IntEnum):
    """What an event is to the program."""

    UNSEEN = 0
    RESULT = 1
    FAILURE = 2
    TELL = 3
    ASK = 4


class CancelOfAll(NamedTuple):
    position: int
    events: int  # So many had arrived.
    jobs: int  # So many had been given or born.


class OldRun(NamedTuple):
    position: int  # It is that of its first step.
    first_event: int
    is_guessed: bool


class Gifts(NamedTuple):
    """One run has given these jobs in one phase."""

    phase: int
    first_job: int
    last_job: int


# These are the bits of `Script.marked`.
WAS_SHOWN = 1
HAS_ENDED = 2


class Script:
    def __init__(self) -> None:
        # These are by step. A step's number is its position.
        self.acts = bytearray()
        self.subjects = array("q")
        self.next_steps = array("q")
        # These are by job, but mean something only for roots.
        self.first_steps = array("q")
        self.given_before = array("q")  # It is a step's position.
        self.given_in = array("I")  # It is a phase.
        self.answers = array("q")  # It is the position of a call's `ANSWER`.
        # These are by event.
        self.kinds = bytearray()
        self.marked = bytearray()
        self.runs = [OldRun(0, 0, is_guessed=True)]
        self.cancels: dict[int, int] = {}  # It has each root's last `AWAIT_CANCEL`.
        self.cancels_of_all: list[CancelOfAll] = []
        # They end up sorted by phase, because a later run may add jobs to an early one.
        self.gifts: list[Gifts] = []
        self.shown_steps = 0  # The steps from here on have been shown by no run.
        self.open_asks: set[int] = set()  # Their handlers have begun, and no run has ended them.

        self._phases = array("I")  # They are by step.
        self._inserted: dict[int, Place] = {}  # They are by position.
        self._point = AFTER_ALL_STEPS  # New steps belong there.
        self._phase = 0
        self._first_job_of_the_phase = 0
        self._last_steps = array("q")
        self._roots = array("q")  # They are by event.
        self._cancels_since_a_show: list[int] = []
        self._cancels_of_all_before_a_show = 0
        self._unanswered_asks: dict[int, int] = {}  # They are guessed, and by job.
        self._last_guessed_result: int | None = None

    @property
    def is_guessing(self) -> bool:
        return self.runs[-1].is_guessed

    @property
    def has_tasks(self) -> bool:
        return Kind.TELL in self.kinds or Kind.ASK in self.kinds

    def run_of(self, event: int) -> OldRun:
        """It is the one in which that event has arrived."""
        return self.runs[bisect_right(self.runs, event, key=lambda run: run.first_event) - 1]

    def run_at(self, position: int) -> OldRun:
        after = bisect_right(self.runs, position, key=lambda run: run.position)
        return self.runs[max(after - 1, 0)]

    def place_of(self, position: int) -> Place:
        return self._inserted.get(position) or (self._phases[position], position, 0)

    def has_steps(self, root: int) -> bool:
        return self.first_steps[root] != NO_STEP

    def begin_run(self) -> None:
        self._end_run()
        self.runs.append(OldRun(len(self.acts), len(self.kinds), is_guessed=True))

    def stop_guessing(self) -> None:
        """The run that has just begun writes marks."""
        self.runs[-1] = self.runs[-1]._replace(is_guessed=False)

    def add_job(self) -> None:
        self.first_steps.append(NO_STEP)
        self._last_steps.append(NO_STEP)
        self.answers.append(NO_STEP)
        self.given_before.append(len(self.acts))
        self.given_in.append(self._phase)

    def add_event(self, kind: Kind, job: int, root: int) -> None:
        event = len(self.kinds)
        self.kinds.append(kind)
        self._roots.append(root)
        self.marked.append(0)
        if self.is_guessing:
            self._guess_steps(event, job)
        elif kind is Kind.UNSEEN:
            self.marked[event] = WAS_SHOWN | HAS_ENDED
            self._add_step(Act.DELIVER, event, root)

    def add_mark(self, mark: Mark, subject: int) -> None:
        match mark:
            case Mark.SHOWN:
                self._add_show(subject)
                self._note_a_show()
                if self.kinds[subject] == Kind.ASK:
                    self.open_asks.add(subject)
            case Mark.ENDED:
                self._add_end(Act.AWAIT_END, subject)
            case Mark.CUT_SHORT:
                self._add_end(Act.CANCEL_HANDLER, subject)
            case Mark.CANCELLED:
                self.cancels[subject] = len(self.acts)
                self._cancels_since_a_show.append(len(self.acts))
                self._add_step(Act.AWAIT_CANCEL, len(self.kinds), subject)
            case Mark.ALL_CANCELLED:
                cancel = CancelOfAll(len(self.acts), len(self.kinds), len(self.first_steps))
                self.cancels_of_all.append(cancel)
            case Mark.ANSWERED:
                self._add_answer(subject)
            case Mark.PHASE_ENDED:
                self._end_phase()
            case Mark.POINT_OF_THE_REPLAY:
                self._point = subject

    def finish(self) -> None:
        self._end_run()
        self.gifts.sort()
        self.shown_steps = len(self.acts)
        self._phase = max(self._phases, default=0)  # So the steps that follow come last.
        event = self.marked.find(0)
        while event >= 0:
            # The job of an ask that nobody has seen runs again, and asks again.
            if self.kinds[event] != Kind.ASK:
                self._add_step(Act.DELIVER, event, self._roots[event])
            event = self.marked.find(0, event + 1)
        del self._last_steps, self._roots

    def _add_step(self, act: Act, subject: int, root: int) -> None:
        step = len(self.acts)
        if self._last_steps[root] == NO_STEP:
            self.first_steps[root] = step
        else:
            self.next_steps[self._last_steps[root]] = step
        self._last_steps[root] = step
        self._add_unchained_step(act, subject)

    def _add_unchained_step(self, act: Act, subject: int) -> None:
        if self._point != AFTER_ALL_STEPS:
            self._insert(len(self.acts), after=step_before(self._point))
        self.acts.append(act)
        self._phases.append(self._phase)
        self.subjects.append(subject)
        self.next_steps.append(NO_STEP)

    def _insert(self, position: int, after: int) -> None:
        """What an earlier run has inserted at that point had not come yet, so this precedes it."""
        if after == NO_STEP or phase_of(self.place_of(after)) < self._phase:
            point: Place = self._phase, 0
        else:
            point = self._inserted.get(after) or (self._phases[after], after + 1)
        self._inserted[position] = *point, -len(self.runs), position

    def _add_show(self, event: int) -> None:
        self.marked[event] |= WAS_SHOWN
        act = Act.SHOW_RESULT if self.kinds[event] == Kind.RESULT else Act.SHOW_AT_ONCE
        self._add_step(act, event, self._roots[event])

    def _add_end(self, act: Act, event: int) -> None:
        self.marked[event] |= HAS_ENDED
        self.open_asks.discard(event)
        self._add_step(act, event, self._roots[event])

    def _add_answer(self, root: int) -> None:
        """It is in no chain. A call that has failed may have more steps, from a later run."""
        self.answers[root] = len(self.acts)
        self._add_unchained_step(Act.ANSWER, 0)
        self._note_a_show()
        if root in self.cancels:
            self.acts[self.cancels.pop(root)] = Act.NOTHING

    def _note_a_show(self) -> None:
        self._cancels_since_a_show.clear()
        self._cancels_of_all_before_a_show = len(self.cancels_of_all)

    def _end_phase(self) -> None:
        next_job = len(self.first_steps)
        if next_job > self._first_job_of_the_phase:
            self.gifts.append(Gifts(self._phase, self._first_job_of_the_phase, next_job - 1))
        self._first_job_of_the_phase = next_job
        self._phase += 1

    def _end_run(self) -> None:
        self._end_phase()
        self._phase = 0
        # These may be the work of the error that has ended the run, and will then not come again.
        while self._cancels_since_a_show:
            self.acts[self._cancels_since_a_show.pop()] = Act.NOTHING
        del self.cancels_of_all[self._cancels_of_all_before_a_show :]
        self._point = AFTER_ALL_STEPS

    def _guess_steps(self, event: int, job: int) -> None:
        kind = self.kinds[event]
        if (ask := self._unanswered_asks.pop(job, None)) is not None:
            self._add_end(Act.AWAIT_END, ask)
        if kind in (Kind.TELL, Kind.ASK) and self._last_guessed_result is not None:
            # The handler may change what the program submits in answer to that result.
            self._add_end(Act.AWAIT_END, self._last_guessed_result)
            self._last_guessed_result = None
        if kind == Kind.UNSEEN:
            self._add_step(Act.DELIVER, event, self._roots[event])
        else:
            self._add_show(event)
        self.marked[event] = WAS_SHOWN | HAS_ENDED
        if kind == Kind.RESULT:
            self._last_guessed_result = event
        elif kind == Kind.ASK and job >= 0:
            self._unanswered_asks[job] = event
