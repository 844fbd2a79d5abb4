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

from .._boss.core.engine import Engine
from .._boss.core.group import JobGroup
from .._boss.jobs.calls import Calls
from .._boss.jobs.inputs import MapReader
from .._entry.session import sessions
from .._errors import AiompqError
from .._job import Job, check_function, function_name
from .._options import OptionArguments
from .._protocol import messages as m
from .boss_thread import BossThread
from .futures import FutureCall, settle
from .ordered import OrderedResults

P = ParamSpec("P")
R = TypeVar("R")

_LARGEST_BATCH = 256

_open: set[Executor] = set()


class Executor(concurrent.futures.Executor):
    """Use it where `open_boss()` would be used. Its jobs may submit jobs and query `info`."""

    def __init__(self, **options: Unpack[OptionArguments]) -> None:
        self._lock = threading.Lock()
        # Futures that can still be cancelled, and other work for the loop.
        self._pending: deque[tuple[Future[Any], Job[Any]]] = deque()
        self._errands: deque[Callable[[], None]] = deque()
        self._maps: dict[OrderedResults, JobGroup | None] = {}
        self._running = 0
        self._closing = self._cancelling = self._aborting = False
        self._error: BaseException | None = None
        self._left = threading.Event()
        BossThread.take_in(_Guest(self), options)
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
        self._host.ring()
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
        results = OrderedResults(len(rows), self._map_ended)
        with self._lock:
            self._check_open()
            self._maps[results] = None
            self._errands.append(partial(self._start_map, results, fn, rows))
        self._host.ring()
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
        self._host.ring()

    def _cancel_pending(self) -> None:
        with self._lock:
            pending, self._pending = self._pending, deque()
        for future, _ in pending:
            if self._error is not None and future.set_running_or_notify_cancel():
                settle(future, None, self._error)
            elif self._error is None and future.cancel():
                future.set_running_or_notify_cancel()

    @property
    def _busy(self) -> bool:
        return bool(self._pending or self._running or self._maps)

    def _arrive(self, host: BossThread) -> None:
        self._host = host
        self._engine: Engine = host.engine
        self._calls = Calls(self._engine)
        self._backlogs = WeakSet([self._calls.backlog])  # each map adds its own

    # On the boss's thread

    def _step(self) -> bool:
        while self._errands:
            self._errands.popleft()()
        if self._aborting:
            return False
        self._hand_over()
        if self._cancelling:
            self._cancel_early_futures()
        return self._busy or not self._closing

    def _leave(self, error: BaseException | None) -> None:
        with self._lock:
            self._closing, self._error = True, error
        self._interrupt_jobs()
        self._cancel_pending()
        for results in list(self._maps):
            results.ended(error)
        _open.discard(self)
        self._left.set()

    def _interrupt_jobs(self) -> None:
        """Other executors go on, and need the workers."""
        engine = self._engine
        for group in list(engine.groups.values()):
            if group.lane.backlog in self._backlogs:
                group.fail(RuntimeError("the executor was closed while these jobs were running"))
        for rank, worker in () if engine.stopping else engine.scheduler.workers.items():
            if own := [c.tickets for c in worker.held if c.lane.backlog in self._backlogs]:
                engine.pool.send(rank, m.Recall(own, interrupt=True))

    def _hand_over(self) -> None:
        """Only what the workers will need soon, because a running future cannot be cancelled."""
        scheduler, fn, batch = self._engine.scheduler, None, 1
        while True:
            with self._lock:
                if not self._pending:
                    return
                future, job = self._pending[0]
                if job._fn is not fn:
                    fn = job._fn
                    batch = min(scheduler.sizer.jobs_per_batch(function_name(fn)), _LARGEST_BATCH)
                if self._running > len(scheduler.workers) * (3 * batch if batch > 1 else 1):
                    return
                self._pending.popleft()
            if future.set_running_or_notify_cancel():
                self._running += 1
                call = FutureCall(future, batch > 1, self._future_ended)
                try:
                    self._calls.add(call, job)
                except (AiompqError, ValueError) as error:
                    call.ended(error)

    def _cancel_early_futures(self) -> None:
        """Jobs that were taken for tiny ones may be long, and too many to wait for."""
        for call in list(self._calls.by_index.values()):
            chunk = call.group.lane.find(call.job_id) if call.group else None
            if isinstance(call, FutureCall) and call.early and chunk and not chunk.rank:
                self._calls.withdraw(call)
                call.cancel()

    def _future_ended(self) -> None:
        self._running -= 1
        self._host.wake()

    def _start_map(self, results: OrderedResults, fn: Callable[..., Any], rows: list[Any]) -> None:
        group = self._maps[results] = self._engine.open_group(results)
        self._backlogs.add(group.lane.backlog)
        try:
            MapReader(self._engine, group, fn, tuple(zip(*rows, strict=True)) or ((),)).start()
        except Exception as error:
            group.fail(error)

    def _map_ended(self, results: OrderedResults) -> None:
        del self._maps[results]
        self._host.wake()

    def _stop_map(self, results: OrderedResults) -> None:
        if group := self._maps.get(results):
            group.fail(CancelledError())


class _Guest:
    """Keeps the calls that the boss's thread makes out of the executor's public names."""

    def __init__(self, executor: Executor) -> None:
        self.arrive, self.step, self.leave = executor._arrive, executor._step, executor._leave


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
