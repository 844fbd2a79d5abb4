"""Runs the jobs that a worker holds, in order, and stops the running one when it is told to.

While the worker holds anything, one job counts as running, from the moment that the one before it
ends. That job is never returned to the boss, which keeps both sides agreed on which job is first.

Two threads call this. The job's thread holds the link's lock except while a user's code runs, and
the helper thread takes it then. So the methods are grouped by whether they need the lock.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

from ..._errors import CtrlC, Diverged, JobCancelled, SerializationError, time_out_error
from ..._options import Options
from ..._protocol import messages as m
from ..._protocol.calls import call, load_function
from ..._protocol.exceptions import PackedError, innermost_frames, pack_error, release_frames
from ..._protocol.memmaps import explain_read_only
from ..._protocol.payload import Bulk, Value, captured, load_value
from ..._system import system
from .effect_log import EffectLog
from .feature import WorkerFeature
from .interrupter import Interrupter
from .job import Companion, JobPhase, JobState
from .link import Link
from .report import FULL_BYTES, Report

T = TypeVar("T")

# A job that travels alone sends this many effects a tick at once: it may be about to hold the GIL.
_EAGER_SENDS = 32
_SECONDS_BETWEEN_KILLS = 0.1


class _Sighting(NamedTuple):
    """When a job was first seen to be running. Reading the clock for each would be too slow."""

    ticket: int
    time: float


class Runner:
    def __init__(
        self,
        link: Link,
        interrupter: Interrupter,
        place: str,
        shared_thread: int | None,
        is_held_up: Callable[[], bool],
    ) -> None:
        """`shared_thread` is the job's native thread id, if the process has other jobs too.

        While `is_held_up` is true, no further job starts, and a job's calls of the worker wait.
        """
        self.link = link
        self.interrupter = interrupter
        self.report = Report(link)
        self.place = place
        self.shared_thread = shared_thread
        self.grace = Options().grace
        self._is_held_up = is_held_up
        self._preparations: Sequence[Callable[[m.Work], None]] = ()
        self._features: Sequence[WorkerFeature] = ()

        self.work: m.Work | None = None  # It holds the running job.
        self.ticket = 0  # It is the running job's.
        self._end_ticket = 0  # It is the first that is not in `work`.
        self._waiting: deque[m.Work] = deque()
        self.floors: dict[int, float] = {}  # They are by the number of a lane whose jobs it holds.

        self.state: JobState | None = None
        self.guarded = False  # The running job may have to run again.
        self.atomic = False

        self.needs_tending = False
        self.patience = 0.0  # It is that of the running batch.
        self._overdue_at = math.inf
        self._sighting = _Sighting(0, 0.0)
        self.eager_sends = 0.0  # So many more effects leave at once, until the next tick.
        self._eager_allowance = 0.0

    def consult(self, features: Sequence[WorkerFeature]) -> None:
        self._features = tuple(features)
        # These are called for every batch, so the ones that do nothing are left out.
        self._preparations = tuple(
            feature.prepare
            for feature in features
            if type(feature).prepare is not WorkerFeature.prepare
        )

    # From any thread, without the lock

    def request_tending(self) -> None:
        """The job's thread calls `tend` at its next chance."""
        self.needs_tending = True

    def raise_ctrl_c(self) -> None:
        """It is for a signal handler. Between two jobs of a batch, the second one gets it."""
        if self.work is not None and not self.is_stopped:
            self.interrupter.interrupt(CtrlC, seconds_for_imports=self.grace / 2)

    def doing(self) -> m.Doing | None:
        work = self.work
        if work is None:
            return None
        frames = innermost_frames(system.threads.frame_of(self.interrupter.thread))
        sighting = self._sighting
        seconds = system.clock.now() - sighting.time if sighting.ticket == self.ticket else 0
        return m.Doing(work.function, seconds, frames)

    # With the lock held: what the boss says

    def open(self, settings: m.Open) -> None:
        self.grace = settings.grace
        self.report.set_timed(settings.timed)

    def accept(self, work: m.Work) -> None:
        if self.work is None:
            self.floors.clear()
        self.floors[work.lane] = work.floor
        if work.timeout is None or len(work.items) == 1:
            self._waiting.append(work)
        else:
            self._waiting += _one_by_one(work)
        if self.work is None:
            self._advance()

    def raise_floor(self, message: m.Floor) -> None:
        self.floors[message.lane] = message.value

    def recall(self, message: m.Recall) -> None:
        self.give_back()
        if self.work is not None and any(self.ticket in jobs for jobs in message.withdrawn):
            state = self.job_state()
            if message.interrupt:
                self.interrupt(KeyboardInterrupt)
                if state.companion is not None:
                    state.companion.aborted()
            else:
                state.ask_to_stop()
        self.flush()

    def stop_for_a_close(self, respite: float) -> None:
        if respite and self.state is not None and self.state.has_other_ranks:
            self.give_back()
            self.state.ask_to_stop()
            self.state.respite_ends = system.clock.now() + respite
        else:
            self.interrupt(KeyboardInterrupt)

    def give_back(self) -> None:
        """Return every job but the running one."""
        if self.work is None:
            return
        next_ticket = self.ticket + 1
        count = self._end_ticket - next_ticket + sum(len(work.items) for work in self._waiting)
        if count:
            self._waiting.clear()
            self._end_ticket = next_ticket
            del self.work.items[next_ticket - self.work.first :]
            self.report.add_about_running_job(m.Returned(count))

    # With the lock held: the running job

    @property
    def is_stopped(self) -> bool:
        return self.state is not None and self.state.is_stopped

    def job_state(self) -> JobState:
        if self.state is None:
            self.state = JobState(EffectLog(m.NO_HISTORY) if self.guarded else None)
        return self.state

    def accompany(self, companion: Companion) -> None:
        self.job_state().companion = companion

    def interrupt(self, exception: type[BaseException]) -> None:
        """Only once a job: a second exception would cut its `finally` blocks short."""
        # More jobs may have arrived since the first time.
        self.give_back()
        if self.work is None:
            return
        state = self.job_state()
        if not state.is_interrupted:
            state.move(JobPhase.INTERRUPTED)
            self.interrupter.interrupt(exception, seconds_for_imports=self.grace / 2)
            if state.companion is not None:
                state.companion.interrupted()

    def raise_if_stopped(self) -> None:
        if self.state is not None and self.state.is_stopped:
            # This exception takes the place of one that has not landed yet.
            self.interrupter.call_off()
            raise JobCancelled

    def watch(self, now: float) -> None:
        """Act on the passing of time. It sends nothing, so it needs no thread that may use MPI."""
        if self._sighting.ticket != self.ticket:
            self._sighting = _Sighting(self.ticket, now)
        if now > self._overdue_at:
            self.give_back()
        state = self.state
        if state is None:
            return
        if now > state.respite_ends:
            self.interrupt(KeyboardInterrupt)
        if state.is_interrupted and state.companion is not None:
            state.companion.interrupted()
        if now > state.deadline:
            self._time_out(state, now)

    def _time_out(self, state: JobState, now: float) -> None:
        assert state.began is not None
        # The job's threads may start further programs while it unwinds, so this repeats.
        state.deadline = now + _SECONDS_BETWEEN_KILLS
        with system.programs.ending(state.began, self.shared_thread):
            self.interrupt(JobCancelled)
            if state.phase is not JobPhase.TIMED_OUT:
                state.move(JobPhase.TIMED_OUT)

    def _start_time_out(self, timeout: float) -> None:
        self.report.add_about_running_job(m.Started())
        self.flush()
        self.link.hand_off()
        state = self.job_state()
        state.deadline = system.clock.now() + timeout
        state.began = system.programs.present_moment()

    # With the lock held: keeping in touch

    def flush(self) -> None:
        self.report.add_effects(self.state.effect_log if self.state else None)
        self.report.send()

    def flush_if_due(self) -> None:
        """Results alone wait for the end of their batch, unless that is overdue.

        With many workers a batch takes longer than a tick, to spare the boss frames.
        """
        is_urgent = self.report.has_messages or self.report.weight > FULL_BYTES
        is_in_a_batch = self._overdue_at < math.inf
        if is_urgent or not is_in_a_batch or system.clock.now() >= self._overdue_at:
            self.flush()

    def send_effects_now(self) -> None:
        self.eager_sends -= 1
        self.flush()
        self.link.finish_sending()

    def gather_effects(self) -> None:
        """Until the next tick, no effect leaves by itself."""
        self.eager_sends = 0

    def tend(self) -> None:
        self.needs_tending = False
        self.eager_sends = self._eager_allowance
        # This comes first, so that the news of a signal goes before the results.
        self.link.watch(system.clock.now())
        self.flush_if_due()
        self.link.poll()
        self.link.hand_off()
        if self._is_held_up():
            self.link.wait_until(lambda: not self._is_held_up())

    def start_clock(self, work: m.Work) -> None:
        now = system.clock.now()
        self.report.start_lap(now)
        self._sighting = _Sighting(self.ticket, now)
        if work.patience:
            self.patience = work.patience
            self._overdue_at = now + work.patience
            if not self.link.transport.any_thread:
                self._eager_allowance = math.inf  # The helper thread cannot send them later.
            elif len(work.items) == 1 and self._batch_ends_here():
                self._eager_allowance = _EAGER_SENDS
            else:
                self._eager_allowance = 0
            self.eager_sends = self._eager_allowance

    # On the job's thread, without the lock

    def enter(self, action: Callable[..., T], *args: Any) -> T:
        """Run library code for a job, safe from interruption."""
        interrupter = self.interrupter
        if system.threads.ident() != interrupter.thread:
            raise RuntimeError(
                "a worker can only be used from the thread that runs its job. Have other threads "
                "return their findings to that one."
            )
        was_armed = interrupter.armed
        interrupter.armed = False
        try:
            with self.link.lock:
                if self.needs_tending:
                    self.tend()
                return action(*args)
        finally:
            interrupter.armed = was_armed

    def run(self, work: m.Work) -> None:
        """This loop is most of what a tiny job costs, so its usual path makes few calls."""
        interrupter = self.interrupter
        lock = self.link.lock
        report = self.report
        timed = report.timed
        fn: Any = None
        needs_loading = True
        began = 0.0
        for item in work.items:  # `give_back` shortens this list.
            value: Any = None
            raised = None
            if timed:
                began = system.clock.now()
            try:
                if self.state is not None and self.state.companion is not None:
                    self.state.companion.begin()
                interrupter.armed = True
                if self.state is not None:
                    self._raise_unless_it_may_start(self.state)
                if needs_loading:
                    fn = self._load(work)
                    # A partial or a bound method holds arguments, which the job may change.
                    needs_loading = type(fn) is not FunctionType and _is_loaded_for_each_job(work)
                value = call(fn, work.function, item)
                interrupter.armed = False
            except BaseException as error:
                interrupter.armed = False
                raised = error
            if interrupter.in_flight:
                try:  # noqa: SIM105  (Entering `suppress` would raise it outside the block.)
                    interrupter.let_it_land()
                except BaseException:
                    pass
                interrupter.note_landed()
            if raised is not None or self.state is not None or type(value) is Bulk:
                self._conclude(work, value, raised, began)
                continue
            with lock:
                if self.state is None:
                    report.values.append(value)
                    if type(value) is bytes or type(value) is str:
                        report.weight += len(value)
                        if report.weight > FULL_BYTES:
                            self.needs_tending = True
                    if timed:
                        report.times += began, system.clock.now()
                else:
                    # The helper thread has stopped it at the last moment.
                    self._account_for(work, value, None, began)
                self.ticket += 1
                if self.ticket == self._end_ticket or self.needs_tending:
                    self._between_jobs()

    def _raise_unless_it_may_start(self, state: JobState) -> None:
        has_to_start = state.companion is not None and state.companion.starts_when_asked_to_stop
        if state.is_interrupted or not has_to_start:
            self.raise_if_stopped()

    def _load(self, work: m.Work) -> Callable[..., Any]:
        for prepare in self._preparations:
            prepare(work)
        code = work.code
        if work.copies_large_code and self.ticket + 1 < self._end_ticket:
            # The arrays of a loaded function point into its payload, which the next job needs too.
            code = captured(code)
        fn = load_function(work.function, code)
        # An interruption waits for an import, and this may have been one.
        if self.state is not None and self.state.is_interrupted:
            self.raise_if_stopped()
        # The time counts only from here, because a first import may take long.
        if work.timeout is not None:
            self.enter(self._start_time_out, work.timeout)
        return fn

    def _conclude(
        self, work: m.Work, value: Value, raised: BaseException | None, began: float
    ) -> None:
        failure = None
        if raised is None and self.state is not None and self.state.deferred_effects:
            raised = _error_of_unpickling(value, work.function)
        if raised is not None:
            for feature in self._features:
                feature.explain(raised)
            explain_read_only(raised)
            failure = pack_error(raised, self.place)
            release_frames(raised)
        with self.link.lock:
            if self.state is not None and self.state.companion is not None:
                failure = self.state.companion.end(raised, failure)
            self._account_for(work, value, failure, began)
            self.ticket += 1
            self._between_jobs()

    # With the lock held: between two jobs

    def _account_for(
        self, work: m.Work, value: Value, failure: PackedError | None, began: float
    ) -> None:
        state = self.state or JobState()
        self.state = None
        self.interrupter.call_off()
        times = [began, system.clock.now()] if self.report.timed else []
        if state.phase is JobPhase.TIMED_OUT:
            self._report_failure(state, self._as_time_out(work, failure), times)
        elif state.is_stopped:
            self._report_failure(state, None, times)
        elif failure is not None:
            self._report_failure(state, failure, times, failure.type_name != CtrlC.__name__)
        elif divergence := self._divergence(work, state):
            self._report_failure(state, divergence, times, may_retry=False)
        else:
            self._report_success(state, value, times)

    def _as_time_out(self, work: m.Work, failure: PackedError | None) -> PackedError:
        """It keeps the traceback of the interruption, which shows where the job was."""
        error = time_out_error(work.function, work.timeout)
        packed = pack_error(error, self.place)
        return packed if failure is None else replace(packed, traceback=failure.traceback)

    def _divergence(self, work: m.Work, state: JobState) -> PackedError | None:
        try:
            if state.effect_log is not None:
                state.effect_log.check_complete(work.function)
        except Diverged as error:
            return pack_error(error, self.place)
        return None

    def _report_failure(
        self,
        state: JobState,
        failure: PackedError | None,
        times: list[float],
        may_retry: bool = True,
    ) -> None:
        self.report.add_effects(state.effect_log)
        # The job's tasks leave first, so that they are handled before its queue fails.
        self.report.send()
        self.report.add_failure(failure, may_retry, times)
        self.needs_tending = True

    def _report_success(self, state: JobState, value: Value, times: list[float]) -> None:
        for send in state.deferred_effects:
            send()
        if state.effect_log is not None and isinstance(value, bytes | Bulk):
            self.report.add_last_effects(self.ticket, state.effect_log)
        self.report.add_result(value, times)
        if isinstance(value, Bulk) or self.report.weight > FULL_BYTES:
            self.report.seal()
            self.needs_tending = True

    def _between_jobs(self) -> None:
        if self.ticket == self._end_ticket:
            self.report.seal()
            if self._batch_ends_here():
                self._overdue_at = math.inf
                self.needs_tending = True
            had_a_time_out = _has_a_time_out(self.work)
            self._advance()
            # The boss must hear of its end before the next job can hold the GIL. If that has a
            # time-out too, its `Started` sees to this.
            if had_a_time_out and not _has_a_time_out(self.work):
                self.needs_tending = True
        if self.needs_tending:
            self.tend()

    def _batch_ends_here(self) -> bool:
        return not self._waiting or self._waiting[0].patience > 0

    def _advance(self) -> None:
        work = self.work = self._waiting.popleft() if self._waiting else None
        if work is None:
            # A Ctrl-C may have come just after the last job's end.
            return self.interrupter.call_off()
        self.ticket = work.first
        self._end_ticket = work.first + len(work.items)
        past = None if work.history == m.NO_HISTORY else work.history
        # A job that has had effects before it was made atomic still has to repeat them.
        self.atomic = work.atomic and past is None
        self.guarded = work.history is not None and not self.atomic
        if past is not None:
            self.state = JobState(EffectLog(past))


def _error_of_unpickling(value: Value, function: str) -> SerializationError | None:
    """An atomic job's effects must not count, if its result is going to be of no use."""
    try:
        load_value(value, "the result of", function)
    except SerializationError as error:
        return error
    return None


def _has_a_time_out(work: m.Work | None) -> bool:
    return work is not None and work.timeout is not None


def _is_loaded_for_each_job(work: m.Work) -> bool:
    return work.copies_large_code if type(work.code) is Bulk else work.code is not None


def _one_by_one(work: m.Work) -> Iterator[m.Work]:
    """The boss has to hear of each timed job's start, in case it then holds the GIL for good."""
    for ticket, item in enumerate(work.items, work.first):
        yield m.Work(
            first=ticket,
            function=work.function,
            code=work.code,
            items=[item],
            patience=work.patience if ticket == work.first else 0,
            timeout=work.timeout,
            history=work.history,
            atomic=work.atomic,
            may_keep=work.may_keep,
            lane=work.lane,
            tenant=work.tenant,
        )
