"""A `concurrent.futures.Executor` whose boss runs in a thread of its own."""

from __future__ import annotations

import atexit
import concurrent.futures
import importlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import cache, partial
from time import monotonic, sleep
from types import TracebackType
from typing import Any, ParamSpec, TypeVar, Unpack
from weakref import WeakSet

from .._boss.feeder import MapFeeder
from .._boss.futures import BundleSink, settle
from .._boss.ordered import MapSink, OrderedResults
from .._boss.services import Services
from .._boss.sinks import Sink
from .._job import Job, check_function, function_name
from .._options import OptionArguments
from .._protocol import messages as m
from .._scheduler.work import Backlog
from .boss_thread import BossThread
from .session import sessions

P = ParamSpec("P")
R = TypeVar("R")

_LARGEST_BUNDLE = 256

_open: set[Executor] = set()


class Executor(concurrent.futures.Executor):
    """Use it where `open_boss()` would be used. Its jobs may submit jobs and query `info`."""

    def __init__(self, **options: Unpack[OptionArguments]) -> None:
        self._lock = threading.Lock()
        # Futures that can still be cancelled, and other work for the loop.
        self._pending: deque[tuple[Future[Any], Job[Any]]] = deque()
        self._errands: deque[Callable[[], None]] = deque()
        self._maps: dict[OrderedResults, MapSink | None] = {}
        self._running = 0
        self._closing = self._cancelling = self._aborting = False
        self._error: BaseException | None = None
        self._left = threading.Event()
        self._backlog = Backlog()  # of its futures; each map has its own
        self._backlogs = WeakSet([self._backlog])
        self._host = BossThread.hosting(_Guest(self), options)
        if sessions:
            sessions[-1].leftovers.push(self)
        _open.add(self)
        _finish_before_exit()
        atexit.register(self.shutdown)

    def submit(self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        """The future is done once the job and all that it submitted have ended."""
        job, future = Job(fn, *args, **kwargs), Future[R]()
        with self._lock:
            self._check_open()
            self._pending.append((future, job))
        self._ring()
        return future

    def map(
        self,
        fn: Callable[..., R],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[R]:
        """`chunksize` and `buffersize` are ignored: batches size themselves."""
        check_function(fn)
        deadline = None if timeout is None else monotonic() + timeout
        rows = list(zip(*iterables, strict=False))
        results = OrderedResults(len(rows))
        with self._lock:
            self._check_open()
            self._maps[results] = None
            self._errands.append(partial(self._start_map, results, fn, rows))
        self._ring()
        return results.read(deadline, partial(self._abandon, results))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closing = True
            self._cancelling |= cancel_futures
            unwanted = list(self._maps) if cancel_futures else []
        for results in unwanted:
            self._abandon(results)
        if cancel_futures:
            self._cancel_pending()
        self._host.ring(again=True)
        if wait and threading.current_thread() is not self._host.thread:
            self._left.wait()
            atexit.unregister(self.shutdown)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """After an exception the jobs are interrupted, because waiting could take all night."""
        try:
            if kind is None:
                self.shutdown()
        finally:
            self._aborting = True
            self.shutdown(cancel_futures=True)
        if kind is None and (fatal := self._error) is not None:
            self._error = None
            raise fatal

    def _check_open(self) -> None:
        if self._closing:
            raise RuntimeError("cannot schedule new futures after shutdown") from self._error

    def _abandon(self, results: OrderedResults) -> None:
        self._errands.append(partial(self._stop_map, results))
        self._ring()

    def _cancel_pending(self) -> None:
        with self._lock:
            pending, self._pending = self._pending, deque()
        for future, _ in pending:
            if self._error is not None and future.set_running_or_notify_cancel():
                settle(future, None, self._error)
            elif self._error is None and future.cancel():
                future.set_running_or_notify_cancel()

    def _ring(self) -> None:
        self._host.ring()

    @property
    def _services(self) -> Services:
        return self._host.services

    @property
    def _busy(self) -> bool:
        return bool(self._pending or self._running or self._maps)

    # On the boss's thread

    def _step(self) -> bool:
        while self._errands:
            self._errands.popleft()()
        if self._aborting:
            return False
        self._hand_over()
        for sink in self._sinks() if self._cancelling else ():
            if isinstance(sink, BundleSink):
                sink.cancel_waiting()
        return self._busy or not self._closing

    def _leave(self, error: BaseException | None) -> None:
        with self._lock:
            self._closing, self._error = True, error
        self._interrupt_jobs()
        self._cancel_pending()
        for results in list(self._maps):
            results.end(error)
        _open.discard(self)
        self._left.set()

    def _sinks(self) -> list[Sink]:
        return [sink for sink in self._services.engine.sinks if sink.lane.backlog in self._backlogs]

    def _interrupt_jobs(self) -> None:
        """Other executors go on, and need the workers."""
        engine = self._services.engine
        for sink in self._sinks():
            sink.fail(RuntimeError("the executor was closed while these jobs were running"))
        for rank, slot in () if engine.stopping else engine.scheduler.slots.items():
            own = [run for run in slot.held if run.lane.backlog in self._backlogs]
            if own:
                jobs = [range(run.first, run.last + 1) for run in own]
                engine.crew.send(rank, m.Recall(jobs, interrupt=True))

    def _hand_over(self) -> None:
        """Only what the workers will need soon, because a running future cannot be cancelled."""
        engine = self._services.engine
        while bundle := self._next_bundle():
            self._running += len(bundle)
            BundleSink(engine, self._backlog, self._futures_ended).start(bundle[0][1].fn, bundle)

    def _next_bundle(self) -> list[tuple[Future[Any], Job[Any]]]:
        """The first pending futures that have one function, now marked as running."""
        scheduler = self._services.engine.scheduler
        bundle: list[tuple[Future[Any], Job[Any]]] = []
        with self._lock:
            if not self._pending:
                return []
            fn = self._pending[0][1].fn
            batch = min(scheduler.sizer.jobs_per_batch(function_name(fn)), _LARGEST_BUNDLE)
            room = len(scheduler.slots) * (3 * batch if batch > 1 else 1) + 1 - self._running
            pending, room = self._pending, min(room, _LARGEST_BUNDLE)
            while pending and len(bundle) < room and pending[0][1]._fn is fn:
                if (call := pending.popleft())[0].set_running_or_notify_cancel():
                    bundle.append(call)
                elif not bundle:
                    self._wake()  # the next may have another function
        return bundle

    def _futures_ended(self, count: int) -> None:
        self._running -= count
        self._wake()

    def _start_map(self, results: OrderedResults, fn: Callable[..., Any], rows: list[Any]) -> None:
        def ended(count: int) -> None:
            del self._maps[results]
            self._wake()

        sink = self._maps[results] = MapSink(self._services.engine, results, ended)
        self._backlogs.add(sink.lane.backlog)
        try:
            columns = tuple(zip(*rows, strict=True)) or ((),)
            MapFeeder(sink, self._services.poller, fn, columns).start()
        except Exception as error:
            sink.fail(error)

    def _stop_map(self, results: OrderedResults) -> None:
        if sink := self._maps.get(results):
            sink.fail(CancelledError())

    def _wake(self) -> None:
        self._host.wake()


class _Guest:
    """Keeps the calls that the boss's thread makes out of the executor's public names."""

    def __init__(self, executor: Executor) -> None:
        self.step, self.leave = executor._step, executor._leave


@cache
def _finish_before_exit() -> None:
    """Python closes its own pools before it calls `atexit`, and jobs or callbacks may need them.

    Hooks run in reverse order, so those pools have to register theirs first.
    """

    def wait_for_jobs() -> None:
        while any(executor._busy for executor in list(_open)):
            sleep(0.005)

    for pool in ("thread", "process"):
        importlib.import_module(f"concurrent.futures.{pool}")
    with suppress(RuntimeError):  # the program is exiting already
        threading._register_atexit(wait_for_jobs)  # type: ignore[attr-defined]
