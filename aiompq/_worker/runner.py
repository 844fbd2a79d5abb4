"""Runs the jobs that a worker holds, in order.

While the worker holds anything, one job is current, from the moment that the one before it ends.
The current job is never returned to the boss. That keeps both sides agreed on which job is first.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import Any, TypeVar

from .._errors import JobCancelled, JobTimeout
from .._options import Options
from .._protocol.calls import call, load_function
from .._protocol.exceptions import PackedError, innermost_frames, pack_error, release_frames
from .._protocol.messages import NO_HISTORY, Doing, Recall, Returned, Started, Work
from .._protocol.payload import Bulk, Kept, Value
from .._system import system
from .._system.programs import Moment
from .effect_log import Diverged, EffectLog
from .initializers import PendingInitializers
from .interrupter import Interrupter
from .kept import KeptArguments
from .link import Link
from .report import FULL_BYTES, Report

T = TypeVar("T")

# A job that travels alone sends this many effects a tick at once: it may be about to hold the GIL.
_EAGER_SENDS = 32
_SECONDS_BETWEEN_KILLS = 0.1


class Extension:
    """What else has to happen around one job."""

    def begin(self) -> None:
        """On the job's thread, without the lock."""

    def interrupted(self) -> None:
        """On any thread, with the lock held."""

    def aborted(self) -> None:
        """The boss has interrupted the job, and may run it again. As for `interrupted`."""

    def end(self, raised: BaseException | None, failure: PackedError | None) -> None:
        """On the job's thread, with the lock held, before the job is accounted for."""


@dataclass(slots=True)
class JobState:
    """What sets the current job apart. Most jobs never need one."""

    effect_log: EffectLog | None = None
    stopped: bool = False
    interrupted: bool = False
    timed_out: bool = False
    deadline: float = math.inf
    began: Moment = 0, 0  # if it has a time-out
    walks: int = 0  # iterations of local queues begun
    sheddable: bool = False  # as the boss believes
    shed_wanted: bool = False
    extension: Extension | None = None
    held_back: list[Callable[[], None]] = field(default_factory=list)  # an atomic job's effects


class Runner:
    def __init__(
        self,
        link: Link,
        interrupter: Interrupter,
        place: str,
        owns_process: bool,
        numbers: Sequence[int],
    ) -> None:
        self.numbers = numbers  # under a sub-supervisor: what the top boss calls each rank
        self.floors: dict[int, float] = {}  # of the queues whose jobs it holds
        self.kept = KeptArguments(link)
        self.link = link
        self.interrupter = interrupter
        self.report = Report(link)
        self.place = place
        self.grace = Options().grace
        self.initializers = PendingInitializers()
        self.work: Work | None = None
        self.job = 0
        self.state: JobState | None = None
        self.guarded = False  # whether the current job may have to run again
        self.atomic = False
        self.due = False  # set from any thread: call `tend` at the next chance
        self.on_hold = False  # start no job: a signal has come, and the run may be stopping
        self.patience = 0.0  # that of the running batch
        self.eager_sends = 0.0
        self._eager_allowance = 0.0
        self._waiting: deque[Work] = deque()
        self._end = 0
        self._seen = 0, 0.0  # a job, and about when it began
        self.shared_thread = None if owns_process else system.threads.native_id()
        self._overdue_at = math.inf

    # With the lock held

    def accept(self, work: Work) -> None:
        if self.work is None:
            self.floors.clear()
        self.floors[work.lane] = work.floor
        if work.timeout is None or len(work.items) == 1:
            self._waiting.append(work)
        else:  # the boss has to hear of each one's start, in case it then holds the GIL for good
            for ticket, item in enumerate(work.items, work.first):
                patience = work.patience if ticket == work.first else 0
                job = ticket, work.function, work.code, [item], patience
                rest = work.timeout, work.history, work.atomic, work.may_keep, work.lane
                self._waiting.append(Work(*job, *rest))
        if self.work is None:
            self._advance()

    def recall(self, message: Recall) -> None:
        self.give_back()
        if self.work is not None and any(self.job in jobs for jobs in message.withdrawn):
            state = self.current()
            state.stopped = True
            if message.interrupt:
                self.interrupt(KeyboardInterrupt)
                if state.extension is not None:
                    state.extension.aborted()
        self.flush()

    def interrupt(self, exception: type[BaseException]) -> None:
        """Only once a job: a second exception would cut its `finally` blocks short."""
        # More jobs may have arrived since the first time.
        self.give_back()
        if self.work is not None and not (state := self.current()).interrupted:
            state.stopped = state.interrupted = True
            self.interrupter.interrupt(exception, seconds_for_imports=self.grace / 2)
            if state.extension is not None:
                state.extension.interrupted()

    def give_back(self) -> None:
        if self.work is None:
            return
        count = self._end - self.job - 1 + sum(len(work.items) for work in self._waiting)
        if count:
            self._waiting.clear()
            self._end = self.job + 1
            del self.work.items[self._end - self.work.first :]
            self.report.seal()
            self.report.messages.append(Returned(count))

    def current(self) -> JobState:
        if self.state is None:
            self.state = JobState(EffectLog(NO_HISTORY) if self.guarded else None)
        return self.state

    def flush(self) -> None:
        self.report.add_effects(self.state.effect_log if self.state else None)
        self.report.send()

    def flush_if_due(self) -> None:
        """Results alone wait for the end of their batch, unless that is overdue.

        With many workers a batch takes longer than a tick, to spare the boss frames.
        """
        report = self.report
        urgent = report.messages or report.notes or report.weight > FULL_BYTES
        if urgent or not system.clock.now() < self._overdue_at < math.inf:
            self.flush()

    def watch(self, now: float) -> None:
        """Act on the passing of time. Sends nothing, so any thread may call it."""
        if self._seen[0] != self.job:
            self._seen = self.job, now
        if now > self._overdue_at:
            self.give_back()
        if (state := self.state) is not None and now > state.deadline:
            # The job's threads may start further programs while it unwinds, so this repeats.
            state.deadline, state.timed_out = now + _SECONDS_BETWEEN_KILLS, True
            with system.programs.ending(state.began, self.shared_thread):
                self.interrupt(JobCancelled)

    def doing(self) -> Doing | None:
        """Needs no lock."""
        if (work := self.work) is None:
            return None
        frames = innermost_frames(system.threads.frame_of(self.interrupter.thread))
        job, began = self._seen
        return Doing(work.function, system.clock.now() - began if job == self.job else 0, frames)

    def tend(self) -> None:
        self.due = False
        self.eager_sends = self._eager_allowance
        # This comes first, so that the news of a signal goes before the results.
        self.link.watch(system.clock.now())
        self.flush_if_due()
        self.link.poll()
        self.link.hand_off()
        if self.on_hold:
            self.link.wait_until(lambda: not self.on_hold)

    def start_clock(self, work: Work) -> None:
        self.report.since = now = system.clock.now()
        self._seen = self.job, now
        if work.patience:
            self.patience, self._overdue_at = work.patience, now + work.patience
            alone = len(work.items) == 1 and self._batch_ends_here()
            self._eager_allowance = (
                _EAGER_SENDS * alone if self.link.transport.any_thread else math.inf
            )
            self.eager_sends = self._eager_allowance

    def _start_time_out(self, timeout: float) -> None:
        self.report.seal()
        self.report.messages.append(Started())
        self.flush()
        self.link.hand_off()
        state = self.current()
        state.deadline, state.began = system.clock.now() + timeout, system.programs.present_moment()

    def raise_if_stopped(self) -> None:
        if self.state is not None and self.state.stopped:
            self.interrupter.pending = None  # this exception takes its place
            raise JobCancelled

    # On the job's thread, without the lock

    def enter(self, action: Callable[..., T], *args: Any) -> T:
        """Run library code for a job, safe from interruption."""
        interrupter = self.interrupter
        if system.threads.ident() != interrupter.thread:
            raise RuntimeError(
                "a worker can only be used from the thread that runs its job. Have other threads "
                "return their findings to that one."
            )
        armed, interrupter.armed = interrupter.armed, False
        try:
            with self.link.lock:
                if self.due:
                    self.tend()
                return action(*args)
        finally:
            interrupter.armed = armed

    def run(self, work: Work) -> None:
        interrupter, lock, report = self.interrupter, self.link.lock, self.report
        values, timed, name = report.values, report.timed, work.function
        fn: Any = None
        reload = True
        value: Any = None
        item: Any
        began = 0.0
        for item in work.items:  # `give_back` shortens this list
            raised = None
            if timed:
                began = system.clock.now()
            try:
                if self.state is not None and self.state.extension is not None:
                    self.state.extension.begin()
                interrupter.armed = True
                # A wide job starts even if it is withdrawn: its other ranks may not have heard.
                if self.state is not None and (not self.state.extension or self.state.interrupted):
                    self.raise_if_stopped()
                if type(item) is Kept:
                    item = self.enter(self.kept.take, item.key)
                if reload:
                    if self.initializers.pending:
                        self.initializers.run()
                    fn = load_function(name, work.code)
                    if (
                        self.state is not None and self.state.interrupted
                    ):  # It has spared an import.
                        self.raise_if_stopped()
                    if work.timeout is not None:  # only now: a first import may take long
                        self.enter(self._start_time_out, work.timeout)
                    # A partial or a bound method holds arguments, which the job may change.
                    reload = isinstance(work.code, bytes) and type(fn) is not FunctionType
                value = call(fn, name, item)
                interrupter.armed = False
            except BaseException as error:
                interrupter.armed = False
                raised = error
            if interrupter.in_flight:
                interrupter.in_flight = False
                try:  # noqa: SIM105  (entering `suppress` would raise it outside the block)
                    interrupter.let_it_land()
                except BaseException:
                    pass
            failure = None
            if raised is not None:
                failure = pack_error(raised, self.place)
                release_frames(raised)
                value = None
            with lock:
                if self.state is not None and self.state.extension is not None:
                    self.state.extension.end(raised, failure)
                raised = item = None
                if failure is None and self.state is None and type(value) is not Bulk:
                    values.append(value)
                    if type(value) is bytes or type(value) is str:
                        report.weight += len(value)
                        if report.weight > FULL_BYTES:
                            self.due = True
                    if timed:
                        report.times += began, system.clock.now()
                else:
                    self._conclude(
                        work, value, failure, [began, system.clock.now()] if timed else []
                    )
                self.job += 1
                if self.job == self._end:
                    self._end_work()
                elif self.due:
                    self.tend()

    # With the lock held

    def _conclude(
        self, work: Work, value: Value, failure: PackedError | None, times: list[float]
    ) -> None:
        state, self.state, self.interrupter.pending = self.state, None, None
        effect_log = state.effect_log if state else None
        may_retry = True
        if state is not None and state.timed_out:
            timeout = JobTimeout(f"{work.function} was interrupted after {work.timeout:g} s")
            packed = pack_error(timeout, self.place)
            failure = packed if failure is None else replace(packed, traceback=failure.traceback)
        elif state is not None and state.stopped:
            failure = None
        elif failure is None and effect_log is not None:
            try:
                effect_log.check_complete(work.function)
            except Diverged as error:
                failure, may_retry = pack_error(error, self.place), False
        report = self.report
        if failure is not None or (state is not None and state.stopped):
            report.add_effects(effect_log)
            report.send()  # by itself, so that the job's tasks are handled before its queue fails
            report.add_failure(failure, may_retry, times)
            self.due = True
            return
        for release in state.held_back if state else ():
            release()
        report.values.append(value)
        report.times += times
        if isinstance(value, (bytes, str, Bulk)):
            report.weight += len(value)
        if isinstance(value, Bulk) or report.weight > FULL_BYTES:
            report.seal()
            self.due = True

    def _batch_ends_here(self) -> bool:
        return not self._waiting or self._waiting[0].patience > 0

    def _end_work(self) -> None:
        self.report.seal()
        if self._batch_ends_here():
            self._overdue_at, self.due = math.inf, True
        self._advance()
        if self.due:
            self.tend()

    def _advance(self) -> None:
        self.work = work = self._waiting.popleft() if self._waiting else None
        if work is not None:
            self.job, self._end = work.first, work.first + len(work.items)
            has_past = work.history not in (None, NO_HISTORY)
            # A job that has had effects before it was made atomic still has to repeat them.
            self.atomic = work.atomic and not has_past
            self.guarded = work.history is not None and not self.atomic
            if work.history is not None and has_past:
                self.state = JobState(EffectLog(work.history))
