"""Carries an executor's work from the program's threads to the boss's, until it is over."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from enum import StrEnum, auto
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple, TypeVar

from .._boss.jobs.ordering import Ordering
from .._boss.tenant import CLOSED_WITH_JOBS, Tenant
from .._entry.session import Session, on_ranks
from .._errors import AiompqError
from .._job import Job, priority_of
from .._pool_errors import InitializerFailed
from .._protocol.payload import Payload
from .._shared import Shared
from .._states import Transitions
from .._system import PerProcess, system
from .._system.handlers import Overhearing
from . import callbacks
from .bindings import Bindings, Change, warn_of_rebinding
from .boss_thread import BossThread, wait_through_signals
from .futures import FutureCall, log, settle
from .journalled import JournalledFutures
from .maps import MapResults
from .turnstile import GatedFuture

T = TypeVar("T")

_LARGEST_BATCH = 256
# For each worker, so many batches of tiny jobs are with the boss at a time.
_BATCHES_AHEAD = 3


class ExecutorState(StrEnum):
    OPEN = auto()
    # It takes no more work, and finishes what it has.
    FINISHING = auto()
    # It finishes only the jobs that have started.
    CANCELLING = auto()
    # It interrupts those too.
    ABORTING = auto()
    CLOSED = auto()


_CANCEL = {ExecutorState.CANCELLING: "shutdown with cancel_futures"}
_ABORT = {ExecutorState.ABORTING: "an exception leaves its block"}
_END = {ExecutorState.CLOSED: "its work or its boss ends"}
EXECUTOR_TRANSITIONS = Transitions(
    "an executor",
    {
        ExecutorState.OPEN: {ExecutorState.FINISHING: "shutdown", **_CANCEL, **_ABORT, **_END},
        ExecutorState.FINISHING: {**_CANCEL, **_ABORT, **_END},
        ExecutorState.CANCELLING: {**_ABORT, **_END},
        ExecutorState.ABORTING: _END,
        ExecutorState.CLOSED: {},
    },
)


class _Pending(NamedTuple):
    """A future that can still be cancelled. The least goes first."""

    minus_priority: float
    order: int
    future: Future[Any]
    job: Job[Any]


class Dispatcher:
    """The `BossThread` calls `arrive`, `step` and `leave`, as its `Guest` describes."""

    def __init__(self, initializer: Payload | None, session: Session | None) -> None:
        self._initializer = initializer
        self._session = session
        self._pid = system.process.pid()
        # It guards the state, the pending futures and the maps.
        self._lock = system.threads.lock()
        self._state = ExecutorState.OPEN
        self._order = count()
        self._pending: list[_Pending] = []  # It is a heap.
        self._maps: dict[MapResults, None] = {}
        self._errands: deque[Callable[[], None]] = deque()  # They are for the boss's thread.
        self._running = 0  # It counts the futures that the boss has.
        self._undecided = 0  # It leaves out one whose callbacks are being run.
        self._initializer_error: BaseException | None = None
        self._boss_error: BaseException | None = None
        self._has_left = system.threads.event()
        self._shares_its_boss = on_ranks()
        self._has_outlived_the_script = False
        self._keeps_futures_cancellable = True
        self._journalled: JournalledFutures | None = None
        # A journal has to hear of signals, and the boss's thread cannot set a handler for that.
        self._signals = Overhearing(includes_the_default_ctrl_c=True)

    # On any thread

    @property
    def workers(self) -> int:
        return self._tenant.workers

    @property
    def is_open(self) -> bool:
        return self._state is ExecutorState.OPEN and not self.is_in_a_fork

    @property
    def is_in_a_fork(self) -> bool:
        """This is then only a copy, which has neither the boss's thread nor the workers."""
        return system.process.pid() != self._pid

    @property
    def is_busy(self) -> bool:
        return bool(self._pending or self._running or self._maps)

    @property
    def has_a_journal(self) -> bool:
        return self._journalled is not None

    def open_journal(self, path: str) -> None:
        """It has to come before any job."""
        journal = self._boss_thread.run(partial(self._tenant.open_journal, path))
        self._journalled = JournalledFutures(journal, self, self._send_on_an_errand)
        # A replay needs all the jobs, and these futures can be cancelled wherever they are.
        self.hand_over_at_once()

    def submit(self, job: Job[T]) -> Future[T]:
        self._check_not_forked()
        if self._journalled is not None and self._tenant.has_worker_threads and self.is_open:
            self._signals.renew()
        future: Future[T] = self._new_future()
        with self._lock:
            self._check_open()
            change = self._note_submission(job.fn)
            pending = _Pending(-priority_of(job), next(self._order), future, job)
            heappush(self._pending, pending)
        self._ring_after(change)
        return future

    def start_map(
        self,
        template: Job[Any],
        rows: list[tuple[Any, ...]],
        ordering: Ordering,
        is_in_chunks: bool,
    ) -> MapResults:
        self._check_not_forked()
        results = MapResults(rows, ordering, self._map_has_news, self._map_ended)
        with self._lock:
            self._check_open()
            change = self._note_submission(template.fn)
            self._maps[results] = None
            start = partial(self._tenant.start_map, results, template, rows, is_in_chunks)
            self._errands.append(start)
        self._ring_after(change)
        return results

    def abandon_map(self, results: MapResults) -> None:
        self._send_on_an_errand(partial(self._tenant.fail_map, results, CancelledError()))

    def share(self, value: T) -> Shared[T]:
        self._check_not_forked()
        self._check_open()
        return self._boss_thread.run(partial(self._tenant.share, value))

    def renew_definitions(self) -> bool:
        """Have the workers fetch the script's globals anew. Returns False if they must not."""
        definitions = self._tenant.definitions
        if definitions is None:
            return True
        if self._initializer is not None and definitions.are_in_use:
            return False  # That would undo what the initializer has done to those globals.
        definitions.expire()
        return True

    def hand_over_at_once(self) -> None:
        self._keeps_futures_cancellable = False

    def note_dropped(self) -> None:
        """The program has let go of the executor. The collector calls this, so it takes no lock."""
        if self.is_open:
            self._send_on_an_errand(partial(self.wind_down, ExecutorState.FINISHING, wait=False))

    def note_that_the_script_has_ended(self) -> None:
        self._has_outlived_the_script = True

    def wind_down(self, state: ExecutorState, wait: bool) -> None:
        """A state that is further on stays."""
        if self.is_in_a_fork:
            return
        with self._lock:
            if EXECUTOR_TRANSITIONS.allows(self._state, state):
                self._state = EXECUTOR_TRANSITIONS.move(self._state, state)
            unwanted = list(self._maps) if state is ExecutorState.ABORTING else []
        for results in unwanted:
            self.abandon_map(results)
        is_in_a_callback = self._boss_thread.is_calling() or self._callbacks.is_calling()
        will_wait = wait and not is_in_a_callback
        cancels = state is not ExecutorState.FINISHING
        # Otherwise the boss's thread does this, after it has started the jobs that are due.
        if cancels and (self._state is ExecutorState.ABORTING or not will_wait):
            self._cancel_pending()
        self._boss_thread.ring(again=True)
        if will_wait:
            self._has_left.wait()
            self._callbacks.wait_for_its_end()
            if self._journalled is not None:
                self._signals.close()
                self._journalled.complete_all()

    def end_block(self, has_raised: bool) -> None:
        """After an exception the jobs are interrupted, because waiting could take all night."""
        is_the_programs_own_error = has_raised and self._tenant.is_run_open
        try:
            if not has_raised:
                self.wind_down(ExecutorState.FINISHING, wait=True)
        finally:
            self.wind_down(ExecutorState.ABORTING, wait=True)
            if self._session is not None:
                self._session.leftovers.pop(self._end_with_the_session, None)
        if not has_raised and (error := self._boss_error) is not None:
            self._boss_error = None  # It is raised only once.
            raise error
        if is_the_programs_own_error and self._session is not None:
            # A worker may have had a signal since, and the program may catch its error and go on.
            self._session.interrupts.owe_unless_signalled(self._boss_error)

    def _end_with_the_session(self, has_raised: bool) -> None:
        """The ranks are released next, which must not begin while the boss still talks to them."""
        try:
            self.end_block(has_raised)
        finally:
            if self._shares_its_boss and not self.is_in_a_fork:
                wait_through_signals(self._has_left)

    def _new_future(self) -> Future[Any]:
        callback_thread = self._callbacks if self._shares_its_boss else None
        if self._journalled is not None:
            return self._journalled.new_future(callback_thread)
        return Future() if callback_thread is None else callbacks.Future(callback_thread)

    def _send_on_an_errand(self, errand: Callable[[], None]) -> None:
        self._errands.append(errand)
        self._boss_thread.ring()

    def _note_submission(self, fn: Callable[..., Any]) -> Change | None:
        """Its `rebound` is empty if the earlier jobs have their values already."""
        if self._bindings is None:
            return None
        change = self._bindings.note_submission(fn)
        if change.rebound and not self._has_unstarted_jobs(self._bindings, change.rebound):
            return change._replace(rebound=[])
        return change

    def _has_unstarted_jobs(self, bindings: Bindings, names: list[str]) -> bool:
        if self._pending or not all(results.is_over for results in self._maps):
            return True
        are_children_starting = self._undecided > 0 and not bindings.have_been_fetched(names)
        return are_children_starting or self._undecided > self._tenant.workers

    def _ring_after(self, change: Change | None) -> None:
        self._boss_thread.ring()
        if change is not None and change.rebound:
            warn_of_rebinding(change.rebound)

    def _unpin_if_idle(self) -> Change | None:
        """Otherwise the script's old values, and the executor itself, would be kept alive."""
        with self._lock:
            is_idle = not self.is_busy or self._state is ExecutorState.CLOSED
            return self._bindings.note_idle() if self._bindings and is_idle else None

    def _check_not_forked(self) -> None:
        if self.is_in_a_fork:
            raise RuntimeError(
                "this executor belongs to the process that has forked this one. Open a new one."
            )

    def _check_open(self) -> None:
        if self._initializer_error is not None:
            raise InitializerFailed(str(self._initializer_error))
        if self._state is not ExecutorState.OPEN:
            raise RuntimeError("cannot schedule new futures after shutdown") from self._boss_error

    def _cancel_pending(self) -> None:
        with self._lock:
            futures = [pending.future for pending in sorted(self._pending)]
            self._pending = []
        for future in futures:
            if isinstance(future, GatedFuture):
                self._drop_journalled(future)
            elif self._boss_error is not None:
                if future.set_running_or_notify_cancel():
                    settle(future, None, self._boss_error)
            elif future.cancel():
                future.set_running_or_notify_cancel()

    def _drop_journalled(self, future: GatedFuture[Any]) -> None:
        if self._journalled is not None and self._boss_error is not None:
            self._journalled.fail(future, self._boss_error)
        else:
            future.cancel()

    def arrive(self, boss_thread: BossThread, tenant: Tenant) -> None:
        self._boss_thread = boss_thread
        self._tenant = tenant
        self._callbacks = callbacks.CallbackThread(boss_thread.is_calling)
        self._bindings = Bindings(tenant.definitions) if tenant.definitions else None
        if self._initializer is not None:
            self._errands.append(partial(tenant.set_initializer, self._initializer))
        if self._session is not None:
            self._session.leftovers[self._end_with_the_session] = None
        _open.get()[self] = None
        system.process.at_exit(self._close_at_exit)

    def _close_at_exit(self) -> None:
        self.wind_down(ExecutorState.FINISHING, wait=True)

    # On the boss's thread

    def step(self) -> bool:
        while self._errands:
            self._errands.popleft()()
        if self._state is ExecutorState.ABORTING:
            return False
        self._hand_over()
        if self._state is ExecutorState.CANCELLING:
            self._cancel_pending()
            self._cancel_early_futures()
            self._tenant.withdraw_unsent_inputs()
            if self._journalled is not None:
                self._journalled.cancel_those_unsent()
        self._unpin_if_idle()
        # In this order, because work can be added for as long as it is open.
        return self._state is ExecutorState.OPEN or self.is_busy

    def leave(self, error: BaseException | None) -> None:
        with self._lock:
            self._state = EXECUTOR_TRANSITIONS.move(self._state, ExecutorState.CLOSED)
            self._boss_error = error
        if error is not None and self._has_outlived_the_script:
            # Nobody is left to look at the futures.
            log.error("an executor could not finish its jobs at the exit: %s", error)
        if self._journalled is not None:
            self._journalled.close(error or RuntimeError(CLOSED_WITH_JOBS))
        self._tenant.leave()
        self._unpin_if_idle()
        self._cancel_pending()
        for results in list(self._maps):
            results.ended(error)
        # An error of the boss's stays for the end of the session, in case nobody else raises it.
        if self._session is not None and error is None:
            self._session.leftovers.pop(self._end_with_the_session, None)
        _open.get().pop(self, None)
        system.process.not_at_exit(self._close_at_exit)
        self._callbacks.end_after_its_work()
        self._has_left.set()

    def _hand_over(self) -> None:
        """Only what the workers will need soon, because a running future cannot be cancelled."""
        fn = None
        batch = 1
        while True:
            with self._lock:
                if not self._pending:
                    return
                pending = self._pending[0]
                if pending.job.fn is not fn:
                    fn = pending.job.fn
                    batch = min(self._tenant.jobs_per_batch(fn), _LARGEST_BATCH)
                jobs_for_each = _BATCHES_AHEAD * batch if batch > 1 else 1
                has_enough = self._running > self._tenant.workers * jobs_for_each
                if has_enough and self._keeps_futures_cancellable:
                    return
                # It is counted first, so that `is_busy` never misses it.
                self._running += 1
                self._undecided += 1
                heappop(self._pending)
            if self._journalled is not None and isinstance(pending.future, GatedFuture):
                self._journalled.start(pending.future, pending.job)
            elif pending.future.set_running_or_notify_cancel():
                self._start(pending, is_early=batch > 1)
            else:
                self._undecided -= 1
                self._running -= 1

    def _start(self, pending: _Pending, is_early: bool) -> None:
        call = FutureCall(pending.future, pending.job, is_early, self)
        try:
            self._tenant.start_call(call, pending.job)
        except (AiompqError, ValueError) as error:
            call.ended(error)

    def _cancel_early_futures(self) -> None:
        """Jobs that were taken for tiny ones may be long, and too many to wait for."""
        for call in self._tenant.unsent_calls():
            if isinstance(call, FutureCall) and call.is_early:
                self._tenant.withdraw_call(call)
                call.cancel()

    def future_is_ending(self, error: BaseException | None) -> None:
        self._undecided -= 1
        is_of_the_initializer = (
            isinstance(error, InitializerFailed) and self._initializer is not None
        )
        if is_of_the_initializer and self._initializer_error is None:
            log.critical("Exception in initializer:", exc_info=error)
            self._initializer_error = error

    def future_is_done(self) -> None:
        """It counts as running until its callbacks have run, because they may submit or cancel."""
        if self._callbacks.has_started:
            self._callbacks.put(self._report_callbacks_done)
        else:
            self._count_as_done()
            self._boss_thread.wake()

    def _report_callbacks_done(self) -> None:
        """It is called on the thread of the callbacks."""
        self._send_on_an_errand(self._count_as_done)

    def _count_as_done(self) -> None:
        self._running -= 1

    def _map_has_news(self) -> None:
        """A worker may have returned some of the map's jobs."""
        if self._state is ExecutorState.CANCELLING:
            self._boss_thread.wake()

    def _map_ended(self, results: MapResults) -> None:
        with self._lock:
            del self._maps[results]
        self._boss_thread.wake()


def _watch_the_exit() -> dict[Dispatcher, None]:
    """Jobs and callbacks may need Python's own pools, so they have to finish before those close."""
    dispatchers: dict[Dispatcher, None] = {}

    def busy_ones() -> list[Dispatcher]:
        return [each for each in list(dispatchers) if each.is_busy and not each.is_in_a_fork]

    def abort_all() -> None:
        for dispatcher in list(dispatchers):
            dispatcher.wind_down(ExecutorState.ABORTING, wait=False)

    def wait_for_jobs() -> None:
        """After a Ctrl-C, now or before, nobody wants to wait for the rest."""
        if system.process.is_ending_by_ctrl_c():
            return abort_all()
        for dispatcher in busy_ones():
            dispatcher.note_that_the_script_has_ended()
        try:
            while busy_ones():
                system.clock.sleep(0.005)
        except KeyboardInterrupt:
            abort_all()
            raise

    system.process.before_pools_close(wait_for_jobs)
    return dispatchers


_open = PerProcess(_watch_the_exit)
