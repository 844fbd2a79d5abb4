"""A `concurrent.futures.Executor` whose boss runs in a thread of its own."""

from __future__ import annotations

import concurrent.futures
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from functools import partial
from heapq import heappop, heappush
from itertools import count
from types import TracebackType
from typing import Any, ParamSpec, TypeVar, Unpack, overload
from weakref import WeakSet

from .._boss.core.engine import Engine
from .._boss.core.group import JobGroup
from .._boss.jobs.calls import Calls
from .._boss.jobs.inputs import MapReader
from .._entry.session import innermost_session, on_ranks
from .._errors import AiompqError
from .._job import Job, check_function, function_name
from .._options import OptionArguments
from .._protocol import messages as m
from .._protocol.payload import Payload, captured, dump
from .._shared import Shared
from .._system import PerProcess, system
from .boss_thread import BossThread
from .futures import FutureCall, log, settle
from .maps import MapResults, read_in_a_window

P = ParamSpec("P")
R = TypeVar("R")

_LARGEST_BATCH = 256


class Executor(concurrent.futures.Executor):
    """Use it where `open_boss()` would be used. Its jobs may submit jobs and query `info`."""

    def __init__(
        self,
        max_workers: int | None = None,
        *,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        **options: Unpack[OptionArguments],
    ) -> None:
        """With no launcher, `max_workers` means that many processes. Otherwise the ranks decide."""
        if max_workers is not None and operator.index(max_workers) < 1:
            raise ValueError("max_workers must be greater than 0")
        if max_workers is not None and not on_ranks():
            options = {"processes": True, "local_workers": max_workers, **options}
        self._initializer = None
        if initializer is not None:
            self._initializer = captured(dump(Job(initializer, *initargs), "the", "initializer"))
        self._number = system.process.random_number()
        self._broken: BaseException | None = None
        self._lock = system.threads.lock()
        self._order = count()
        # A heap of the futures that can still be cancelled, and other work for the loop.
        self._pending: list[tuple[float, int, Future[Any], Job[Any]]] = []
        self._errands: deque[Callable[[], None]] = deque()
        self._maps: dict[MapResults, JobGroup | None] = {}
        self._running = 0
        self._closing = self._cancelling = self._aborting = False
        self._error: BaseException | None = None
        self._left = system.threads.event()
        BossThread.take_in(_Guest(self), options)
        if (session := innermost_session()) is not None:
            session.leftovers.push(self)
        _open.get().add(self)
        system.process.at_exit(self.shutdown)

    @property
    def num_workers(self) -> int:
        return len(self._engine.scheduler.workers)

    size = _max_workers = num_workers  # as dynesty and dask call it

    @overload
    def submit(self, fn: Job[R], /) -> Future[R]: ...
    @overload
    def submit(self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]: ...
    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        """The future is done once the job and all that it submitted have ended."""
        if isinstance(fn, Job) and (args or kwargs):
            raise TypeError("a Job has its arguments already. Write submit(Job(fn, *args)).")
        job, future = fn if isinstance(fn, Job) else Job(fn, *args, **kwargs), Future[Any]()
        with self._lock:
            self._check_open()
            heappush(self._pending, (-job._options.priority, next(self._order), future, job))
        self._host.ring()
        return future

    def map(
        self,
        fn: Callable[..., R],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        unordered: bool = False,
    ) -> Iterator[R]:
        """`chunksize` is ignored: batches size themselves."""
        rows = zip(*iterables, strict=False)
        return self.starmap(fn, rows, timeout, chunksize, unordered, buffersize)

    def starmap(
        self,
        fn: Callable[..., R],
        iterable: Iterable[Iterable[Any]],
        timeout: float | None = None,
        chunksize: int = 1,
        unordered: bool = False,
        buffersize: int | None = None,
    ) -> Iterator[R]:
        """With `buffersize`, the input is read lazily, and that far ahead of the results."""
        check_function(fn)
        deadline = None if timeout is None else system.clock.now() + timeout
        if buffersize is not None:
            futures = (self.submit(fn, *row) for row in iterable)
            return read_in_a_window(futures, buffersize, unordered, deadline)
        rows = list(map(tuple, iterable))
        results = MapResults(len(rows), self._map_ended)
        with self._lock:
            self._check_open()
            self._maps[results] = None
            self._errands.append(partial(self._start_map, results, fn, rows))
        self._host.ring()
        return results.read(unordered, deadline, partial(self._abandon, results))

    def share(self, value: R) -> Shared[R]:
        """As `Boss.share`. The value stays until the boss closes, with its last executor."""
        self._check_open()
        return self._host.run(lambda boss: boss.share(value))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closing = True
            self._cancelling |= cancel_futures
            unwanted = list(self._maps) if cancel_futures else []
        for results in unwanted:
            self._abandon(results)
        wait = wait and not self._host.is_calling()
        if cancel_futures and (self._aborting or not wait):
            self._cancel_pending()
        self._host.ring(again=True)
        if wait:
            self._left.wait()
            system.process.not_at_exit(self.shutdown)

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
            self._abort()
        if kind is None and (fatal := self._error) is not None:
            self._error = None
            raise fatal

    def _abort(self) -> None:
        self._aborting = True
        self.shutdown(cancel_futures=True)

    def _check_open(self) -> None:
        if self._broken is not None:
            raise BrokenExecutor(str(self._broken))
        if self._closing:
            raise RuntimeError("cannot schedule new futures after shutdown") from self._error

    def _abandon(self, results: MapResults) -> None:
        self._errands.append(partial(self._stop_map, results))
        self._host.ring()

    def _cancel_pending(self) -> None:
        with self._lock:
            pending, self._pending = self._pending, []
        for *_, future, _ in sorted(pending):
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
        self._errands.append(partial(self._announce, self._initializer))

    # On the boss's thread

    def _step(self) -> bool:
        while self._errands:
            self._errands.popleft()()
        if self._aborting:
            return False
        self._hand_over()
        if self._cancelling:
            self._cancel_pending()
            self._cancel_early_futures()
        return self._busy or not self._closing

    def _leave(self, error: BaseException | None) -> None:
        with self._lock:
            self._closing, self._error = True, error
        self._interrupt_jobs()
        self._announce(None)
        self._cancel_pending()
        for results in list(self._maps):
            results.ended(error)
        _open.get().discard(self)
        self._left.set()

    def _announce(self, initializer: Payload | None) -> None:
        if self._engine.run.is_open and initializer is not None:
            self._engine.pool.add_initializer(self._number, initializer)
        elif self._engine.run.is_open:
            self._engine.pool.remove_initializer(self._number)

    def _interrupt_jobs(self) -> None:
        """Other executors go on, and need the workers."""
        engine = self._engine
        for group in list(engine.groups.values()):
            if group.lane.backlog in self._backlogs:
                group.fail(RuntimeError("the executor was closed while these jobs were running"))
        for rank, worker in engine.scheduler.workers.items() if engine.run.is_open else ():
            if own := [c.tickets for c in worker.held if c.lane.backlog in self._backlogs]:
                engine.pool.send(rank, m.Recall(own, interrupt=True))

    def _hand_over(self) -> None:
        """Only what the workers will need soon, because a running future cannot be cancelled."""
        scheduler, fn, batch = self._engine.scheduler, None, 1
        while True:
            with self._lock:
                if not self._pending:
                    return
                _, _, future, job = self._pending[0]
                if job._fn is not fn:
                    fn = job._fn
                    batch = min(scheduler.sizer.jobs_per_batch(function_name(fn)), _LARGEST_BATCH)
                if self._running > len(scheduler.workers) * (3 * batch if batch > 1 else 1):
                    return
                heappop(self._pending)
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

    def _future_ended(self, error: BaseException | None) -> None:
        if type(error) is BrokenExecutor and self._initializer and not self._broken:
            log.critical("Exception in initializer:", exc_info=error)
            self._broken = error
        self._running -= 1
        self._host.wake()

    def _start_map(self, results: MapResults, fn: Callable[..., Any], rows: list[Any]) -> None:
        group = self._maps[results] = self._engine.open_group(results)
        self._backlogs.add(group.lane.backlog)
        try:
            MapReader(self._engine, group, fn, iter(rows), capture=False).start()
        except Exception as error:
            group.fail(error)

    def _map_ended(self, results: MapResults) -> None:
        del self._maps[results]
        self._host.wake()

    def _stop_map(self, results: MapResults) -> None:
        if group := self._maps.get(results):
            group.fail(CancelledError())


class _Guest:
    """Keeps the calls that the boss's thread makes out of the executor's public names."""

    def __init__(self, executor: Executor) -> None:
        self.arrive, self.step, self.leave = executor._arrive, executor._step, executor._leave


def _watch_the_exit() -> set[Executor]:
    """Jobs and callbacks may need Python's own pools, so they have to finish before those close."""
    executors: set[Executor] = set()

    def wait_for_jobs() -> None:
        while any(executor._busy for executor in list(executors)):
            system.clock.sleep(0.005)

    system.process.before_pools_close(wait_for_jobs)
    return executors


_open = PerProcess(_watch_the_exit)
