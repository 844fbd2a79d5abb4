"""Decides which step of the `Script` comes next. `player.py` carries it out.

A step is *due* once the program has given its root again. Due steps come in their old order, and
each waits until the program has done what it had done before that step the first time:

| it waits until | `Awaited` |
|---|---|
| the jobs that were given before it have been given | `GIFT` |
| what was cancelled before it has been cancelled | `CANCEL` |
| the program has seen, and finished with, all that it had by then | `WORK` |
| a handler that was cancelled has gone past as many awaits as it had | `PROGRESS` |
| a call that had failed has run again | `OUTCOME` |

The same program does all of that by itself, so its order depends on no clock. One that has been
changed may never do it. So a wait has a limit, after which the player calls `give_up`. A job may
take any time, so the limit of an `OUTCOME` counts only while one and the same handler is at work.

A caller may have a deadline of its own, which a long wait would use up. So for calls the limit is
short once the program has given something else. No cancellation of a call is waited for, because
that may itself come from a clock. When the program gives up a call that it had waited for the
first time, its old path is lost, and nothing is waited for any more.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from enum import StrEnum, auto
from itertools import chain
from typing import NamedTuple

from .past import Past
from .record_types import AFTER_ALL_STEPS, point_after
from .script import NO_STEP, Act, OldRun, Place, phase_of, turn_of

# Each is added to twice the longest that the program has taken for such a thing.
_SECONDS_FOR_A_GIFT = 1.0
_SECONDS_FOR_WORK = 60.0
_SECONDS_FOR_PROGRESS = 1.0
# The order of formats 1 and 2 is a guess, which even the same program may be unable to follow.
_SECONDS_FOR_GUESSED_WORK = 1.0
_SECONDS_AGAINST_THE_SIGNS = 0.1
_NO_PATIENCE = 1e-3
_MOST_GUESSED_TASKS_AT_WORK = 1024
_SHOWS = frozenset({Act.SHOW_RESULT, Act.SHOW_AT_ONCE, Act.ANSWER})


class Awaited(StrEnum):
    GIFT = auto()
    CANCEL = auto()
    WORK = auto()
    PROGRESS = auto()
    OUTCOME = auto()


class Wait(NamedTuple):
    awaited: Awaited
    seconds: float  # They count from the program's latest progress.


class Step(NamedTuple):
    act: Act
    subject: int
    root: int


class _Due(NamedTuple):
    """The least comes first."""

    place: Place  # It is the step's own, or that of its call's answer if that is earlier.
    position: int
    root: int

    @property
    def phase(self) -> int:
        return phase_of(self.place)

    @property
    def turn(self) -> int:
        return turn_of(self.place)


class _Arrival(NamedTuple):
    """A later run may add events to an early phase, so an event's number alone does not tell."""

    phase: int
    event: int


class Replay:
    def __init__(self, past: Past) -> None:
        self._past = past
        self._script = past.script
        self._due: list[_Due] = []  # It is a heap, with the next step of each given root.
        self._is_given = bytearray(len(past.states))
        # The next gift is in the first of these, and no job before it is waited for any more.
        self._gifts = deque(past.script.gifts)
        self._next_gift = self._first_of_the_gifts()
        self._awaited_in_vain: set[int] = set()
        self._unexcused: list[int] = []  # The journal has yet to hear of these among them.
        self._next_cancel_of_all = 0
        self.phase = 0
        self._input_has_ended = False
        self._latest = _Arrival(phase=0, event=-1)  # It is of the events that were repeated.
        # These are the furthest of the recorded steps, now and before the latest was taken.
        self._furthest = _Due((0, NO_STEP), NO_STEP, root=-1)
        self._furthest_before = self._furthest
        # The program has yet to see these events. Each has the furthest step before its own.
        self._unseen_results: dict[int, _Due] = {}
        self._unseen_tasks: dict[int, _Due] = {}
        self._at_work: set[int] = set()  # It has yet to finish with these.
        self._with_outcome: set[int] = set()
        # The handlers of these events have to go on so many more times before they are cancelled.
        self._wakings_owed = {event: reached.wakings for event, reached in past.reached.items()}
        # For a job, and for a root with all its descendants: the first event that it has lost.
        self._job_cutoffs: dict[int, int] = {}
        self._root_cutoffs: dict[int, int] = {}
        self._follows_work = True
        self.has_new_jobs = False
        self._newest_gift = -1
        self._has_left_its_path = False
        self._share_of_patience = 1.0
        self._run_of_that_share: OldRun | None = None

    # What the program does

    def given(self, root: int) -> bool:
        """Returns whether the root has any steps."""
        self._is_given[root] = True
        self._newest_gift = max(self._newest_gift, root)
        return self._make_due(root, self._script.first_steps[root])

    def is_late(self, root: int) -> bool:
        is_overdue = root in self._awaited_in_vain and self._is_expected(root)
        return is_overdue and self._script.has_steps(root)

    def is_overtaken(self, root: int) -> bool:
        """Whether a step has been taken that belongs after the first of this root's."""
        first = self._script.first_steps[root]
        return first != NO_STEP and self._script.place_of(first) < self._furthest.place

    def will_not_come(self, root: int) -> None:
        self._is_given[root] = True

    def new_job_given(self) -> None:
        self.has_new_jobs = True

    def input_ended(self) -> None:
        self._input_has_ended = True

    def phase_ended(self) -> None:
        self.phase += 1

    def seen(self, event: int) -> None:
        self._unseen_results.pop(event, None)
        self._unseen_tasks.pop(event, None)

    def finished_with(self, event: int) -> None:
        self.seen(event)
        self._at_work.discard(event)

    def woken(self, event: int) -> bool:
        """Its handler goes on after an await. Returns whether the replay cares."""
        if not self._wakings_owed.get(event):
            return False
        self._wakings_owed[event] -= 1
        return True

    def has_its_outcome(self, root: int) -> None:
        self._with_outcome.add(root)

    def cancelled(self, root: int) -> None:
        """What had arrived from that job by then still comes, as it does without a journal."""
        self._job_cutoffs.setdefault(root, self._old_cutoff(root) or self._present_cutoff(root))

    def all_cancelled(self) -> None:
        """A job that had been given only after this cancellation loses none of its old events."""
        old_cancel = None
        if self._awaits_a_cancel_of_all(self._turn_of_the_next_show()):
            old_cancel = self._script.cancels_of_all[self._next_cancel_of_all]
            self._next_cancel_of_all += 1
        for due in self._due:
            if old_cancel is None:
                cutoff = self._present_cutoff(due.root)
            elif due.root < old_cancel.jobs:
                cutoff = old_cancel.events
            else:
                cutoff = len(self._past.actors)
            self._root_cutoffs.setdefault(due.root, cutoff)

    def call_withdrawn(self, root: int) -> None:
        if self._script.answers[root] != NO_STEP:
            self._has_left_its_path = True
        self._job_cutoffs[root] = 0
        self._root_cutoffs[root] = 0
        self._with_outcome.add(root)

    # What the player does

    def result_put(self, event: int) -> None:
        self._unseen_results[event] = self._furthest_before
        self._at_work.add(event)

    def task_put(self, event: int) -> None:
        self._unseen_tasks[event] = self._furthest_before
        self._at_work.add(event)

    def lost_child(self, child: int) -> None:
        self._job_cutoffs[child] = 0

    def has_lost(self, step: Step) -> bool:
        """Whether the step's event comes too late, because its job has been cancelled."""
        event = step.subject
        of_the_job = self._job_cutoffs.get(self._past.actors[event], math.inf)
        return event >= min(of_the_job, self._root_cutoffs.get(step.root, math.inf))

    def is_withdrawn(self, root: int) -> bool:
        """Whether even its children that were born in time have been cancelled."""
        return root in self._root_cutoffs

    def pop(self) -> bool:
        """The step that `next` has returned is being taken. Returns whether its root has more."""
        due = heapq.heappop(self._due)
        _, position, root = due
        script = self._script
        act = script.acts[position]
        self._furthest_before = self._furthest
        if position < script.shown_steps and due > self._furthest:
            self._furthest = due
        if act == Act.ANSWER:
            self._with_outcome.discard(root)
            return False
        if act in (Act.DELIVER, Act.SHOW_RESULT, Act.SHOW_AT_ONCE):
            self._latest = max(self._latest, _Arrival(due.phase, script.subjects[position]))
        return self._make_due(root, script.next_steps[position])

    def give_up(self, awaited: Awaited) -> bool:
        """Returns whether that changes an order which a run has recorded."""
        is_recorded = not self._script.run_at(self._turn()).is_guessed
        if awaited is Awaited.WORK:
            self._follows_work = False
            self._at_work.clear()
            return is_recorded
        if awaited is Awaited.PROGRESS:
            # A handler may well need fewer awaits this time, as when a lock is free.
            del self._wakings_owed[self._script.subjects[self._due[0].position]]
            return False
        if awaited is Awaited.OUTCOME:
            # It is answered as a new call would be.
            self._script.answers[heapq.heappop(self._due).root] = NO_STEP
            self._has_left_its_path = True
            return is_recorded
        if awaited is Awaited.CANCEL and self._past.has_calls:
            # No later gift is any less likely for that.
            self._script.acts[self._due[0].position] = Act.NOTHING
            return False
        # So all the waits that are in vain take twice as long as the first at most.
        self._share_of_patience /= 2
        if awaited is Awaited.GIFT:
            self._unexcused.append(self._next_gift)
            self._awaited_in_vain.add(self._next_gift)
            self._next_gift += 1
        elif self._awaits_a_cancel_of_all(self._turn()):
            self._next_cancel_of_all += 1
        else:
            self._script.acts[self._due[0].position] = Act.NOTHING
        return is_recorded

    def take_those_left_out(self) -> list[int]:
        """The jobs that were awaited in vain since the last call, and have not come yet."""
        left_out = [root for root in self._unexcused if not self._is_given[root]]
        self._unexcused.clear()
        return left_out

    # What comes next

    @property
    def has_steps_due(self) -> bool:
        return bool(self._due)

    def point(self) -> int:
        """Whatever the program sees now belongs there."""
        if not (self._has_a_shown_step_due() or self.awaits_a_gift()):
            return AFTER_ALL_STEPS
        before_the_unseen = (
            next(iter(unseen.values()), self._furthest)
            for unseen in (self._unseen_results, self._unseen_tasks)
        )
        return point_after(min(before_the_unseen).position)

    @property
    def awaits_an_input(self) -> bool:
        return self.awaits_a_gift() and self._past.is_input[self._next_gift] == 1

    def awaits_a_gift(self) -> bool:
        script = self._script
        self._find_the_next_gift()
        if not self._gifts:
            return False
        job = self._next_gift
        phase = self._gifts[0].phase
        # The jobs of a later phase come only once this one has ended, unless they have once come
        # before something that is to be shown in it.
        if phase > self.phase and not self._is_a_show_due():
            return False
        position = script.given_before[job]
        if self._has_a_shown_step_due():
            return (phase, position) <= (self._due[0].phase, self._due[0].turn)
        if self._due:
            return True
        # Nothing new may overtake the steps that are still to come in this phase.
        is_known = self._past.is_input[job] or not script.run_at(position).is_guessed
        return position < len(script.acts) and bool(is_known)

    def next(self) -> Step | Wait | None:
        """It is None while the jobs that are unfinished or new may run."""
        if self.awaits_a_gift():
            return Wait(Awaited.GIFT, self._patience_for_a_gift())
        if not self._due:
            return self._wait_before_new_things()
        (_, turn, *_), position, root = self._due[0]
        if self._awaits_a_cancel_of_all(turn):
            return Wait(Awaited.CANCEL, self._patience_for_a_gift())
        step = Step(Act(self._script.acts[position]), self._script.subjects[position], root)
        if step.act is Act.AWAIT_CANCEL and root not in self._job_cutoffs:
            return Wait(Awaited.CANCEL, self._patience_for_a_cancel())
        if step.act is Act.ANSWER and root not in self._with_outcome:
            return Wait(
                Awaited.OUTCOME, 0 if self._has_left_its_path else self._patience_for_work()
            )
        if self._follows_work and self._awaits_work(step):
            return Wait(Awaited.WORK, self._patience_for_work())
        if step.act is Act.CANCEL_HANDLER and self._owes_wakings(step.subject):
            seconds = self._past.reached[step.subject].seconds
            return Wait(Awaited.PROGRESS, _SECONDS_FOR_PROGRESS + 2 * seconds)
        return step

    def _owes_wakings(self, event: int) -> bool:
        return event in self._at_work and self._wakings_owed.get(event, 0) > 0

    def _awaits_work(self, step: Step) -> bool:
        match step.act:
            case Act.AWAIT_END:
                return step.subject in self._at_work
            case Act.SHOW_RESULT:
                # Results that follow each other are taken in their order anyway.
                return bool(self._unseen_tasks)
            case Act.SHOW_AT_ONCE | Act.ANSWER | Act.CANCEL_HANDLER:
                is_crowded = len(self._at_work) > _MOST_GUESSED_TASKS_AT_WORK
                is_guessed = is_crowded and self._script.run_at(self._turn()).is_guessed
                return bool(self._unseen_results or self._unseen_tasks or is_guessed)
        # Whatever no run has shown comes after all that one has.
        is_unshown = self._turn() >= self._script.shown_steps
        return is_unshown and self._has_unseen_shows()

    def _has_unseen_shows(self) -> bool:
        marked = self._script.marked
        return any(marked[event] for event in chain(self._unseen_results, self._unseen_tasks))

    def _wait_before_new_things(self) -> Wait | None:
        """No step is left, but the program may not have come to the last ones yet."""
        # Formats 1 and 2 do not tell whether the program was about to give or cancel a job.
        is_guessed = self._script.run_at(self._script.shown_steps - 1).is_guessed
        is_behind = bool(self._at_work) if is_guessed else self._has_unseen_shows()
        if is_behind and self._follows_work:
            seconds = _SECONDS_FOR_GUESSED_WORK if is_guessed else self._patience_for_work()
            return Wait(Awaited.WORK, seconds)
        return None

    def _has_a_shown_step_due(self) -> bool:
        return bool(self._due) and self._due[0].turn < self._script.shown_steps

    def _is_a_show_due(self) -> bool:
        return self._has_a_shown_step_due() and self._script.acts[self._due[0].position] in _SHOWS

    def _find_the_next_gift(self) -> None:
        gifts = self._gifts
        while gifts:
            if self._next_gift > gifts[0].last_job:
                gifts.popleft()
                self._next_gift = self._first_of_the_gifts()
            elif self._is_expected(self._next_gift):
                return
            else:
                self._next_gift += 1

    def _first_of_the_gifts(self) -> int:
        return self._gifts[0].first_job if self._gifts else len(self._past.states)

    def _is_expected(self, job: int) -> bool:
        past = self._past
        if self._is_given[job] or not past.may_come_again[job]:
            return False
        return not (self._input_has_ended and past.is_input[job])

    def _awaits_a_cancel_of_all(self, turn: int) -> bool:
        cancels = self._script.cancels_of_all
        index = self._next_cancel_of_all
        return index < len(cancels) and cancels[index].position <= turn

    def _patience_for_a_gift(self) -> float:
        past = self._past
        # A program that gives other jobs instead is not merely slow.
        if past.has_calls and (self.has_new_jobs or self._newest_gift > self._next_gift):
            pace = past.paces.get(self._next_gift)
            return self._share_of(_SECONDS_AGAINST_THE_SIGNS + 2 * (pace.gap if pace else 0))
        seconds = _SECONDS_FOR_A_GIFT + 2 * (0 if self.has_new_jobs else past.longest_gap)
        if self._at_work and self._follows_work and self._share_of(1) == 1:
            seconds = max(seconds, self._patience_for_work())
        return self._share_of(seconds)

    def _patience_for_a_cancel(self) -> float:
        if self._past.has_calls:
            # A caller that cancels in answer to a value has done so before the next step.
            return 0
        return self._patience_for_a_gift()

    def _share_of(self, seconds: float) -> float:
        """Each wait that has been in vain halves it, for the rest of that old run."""
        run = self._script.run_at(self._turn())
        if run is not self._run_of_that_share:
            self._run_of_that_share = run
            self._share_of_patience = 1.0
        seconds *= self._share_of_patience
        return seconds if seconds > _NO_PATIENCE and not self._has_left_its_path else 0

    def _patience_for_work(self) -> float:
        if self._script.run_at(self._turn()).is_guessed:
            return _SECONDS_FOR_GUESSED_WORK
        return _SECONDS_FOR_WORK + 2 * self._past.longest_work

    def _turn(self) -> int:
        if self._due:
            return self._due[0].turn
        script = self._script
        has_gifts_left = self._next_gift < len(script.given_before)
        return script.given_before[self._next_gift] if has_gifts_left else script.shown_steps - 1

    def _turn_of_the_next_show(self) -> int:
        """Whatever the program does now, it did before that step the first time."""
        script = self._script
        turn = max(self._turn(), 0)
        while turn < script.shown_steps and script.acts[turn] not in _SHOWS:
            turn += 1
        return turn

    def _old_cutoff(self, root: int) -> int:
        """It is 0 unless an earlier run has cancelled the root at this very point."""
        script = self._script
        position = script.cancels.get(root, NO_STEP)
        if position == NO_STEP or position > self._turn_of_the_next_show():
            return 0
        return script.subjects[position]

    def _present_cutoff(self, root: int) -> int:
        """A frame arrives whole, so an atomic job's result stays with its effects."""
        is_new = root >= len(self._past.states)
        if is_new or self._latest.phase < self._script.given_in[root]:
            return 0
        return self._past.end_of_frame(self._latest.event)

    def _make_due(self, root: int, position: int) -> bool:
        """Returns False if the root's chain is at its end. A call's answer is then due."""
        script = self._script
        answer = script.answers[root]
        if position != NO_STEP:
            place = script.place_of(position)
            if answer != NO_STEP:
                place = min(place, script.place_of(answer))
            heapq.heappush(self._due, _Due(place, position, root))
        elif answer != NO_STEP:
            heapq.heappush(self._due, _Due(script.place_of(answer), answer, root))
        return position != NO_STEP
