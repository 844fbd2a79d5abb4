"""A `concurrent.futures.Executor` whose boss runs in a thread of its own."""

from __future__ import annotations

import asyncio
import atexit
import concurrent.futures
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from time import monotonic
from types import TracebackType
from typing import Any, ParamSpec, TypeVar, Unpack

from .._boss.feeder import MapFeeder
from .._boss.futures import BundleSink, settle
from .._boss.ordered import MapSink, OrderedResults
from .._boss.services import Services
from .._job import Job, check_function, function_name
from .._options import OptionArguments
from .session import open_boss, sessions

P = ParamSpec("P")
R = TypeVar("R")

_LARGEST_BUNDLE = 256


class Executor(concurrent.futures.Executor):
    """Use it where `open_boss()` would be used. Its jobs may submit jobs and query `info`."""

    def __init__(self, **options: Unpack[OptionArguments]) -> None:
        self._lock = threading.Lock()
        # Futures that can still be cancelled, and other work for the loop.
        self._pending: deque[tuple[Future[Any], Job[Any]]] = deque()
        self._errands: deque[Callable[[], None]] = deque()
        self._maps: dict[OrderedResults, MapSink | None] = {}
        self._running = 0
        self._rung = self._closing = self._cancelling = self._aborting = False
        self._error: BaseException | None = None
        self._ready = threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=[options], name="aiompq-boss", daemon=True
        )
        self._thread.start()
        self._ready.wait()
        if self._error is not None:
            raise self._error
        if sessions:
            sessions[-1].leftovers.push(self)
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
        self._rung = False  # an interrupt may have cut the last ring short
        self._ring()
        if wait and threading.current_thread() is not self._thread:
            self._thread.join()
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
        if not self._rung:
            self._rung = True
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._bell.set)

    # On the boss's thread

    def _run(self, options: OptionArguments) -> None:
        try:
            asyncio.run(self._serve(options))
        except BaseException as error:
            self._error = error
        with self._lock:
            self._closing = True
        self._cancel_pending()
        for results in list(self._maps):
            results.end(self._error)
        self._ready.set()

    async def _serve(self, options: OptionArguments) -> None:
        self._loop, self._bell = asyncio.get_running_loop(), asyncio.Event()
        async with open_boss(**options) as boss:
            self._services: Services = boss._services
            self._ready.set()
            while not (self._aborting or self._is_finished()):
                await self._bell.wait()
                self._bell.clear()
                self._rung = False
                while self._errands:
                    self._errands.popleft()()
                self._hand_over()
                for sink in list(self._services.engine.sinks) if self._cancelling else ():
                    if isinstance(sink, BundleSink):
                        sink.cancel_waiting()

    def _is_finished(self) -> bool:
        return self._closing and not (self._pending or self._running or self._maps)

    def _hand_over(self) -> None:
        """Only what the workers will need soon, because a running future cannot be cancelled."""
        engine = self._services.engine
        while bundle := self._next_bundle():
            self._running += len(bundle)
            BundleSink(engine, engine.calls, self._futures_ended).start(bundle[0][1].fn, bundle)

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
        try:
            columns = tuple(zip(*rows, strict=True)) or ((),)
            MapFeeder(sink, self._services.poller, fn, columns).start()
        except Exception as error:
            sink.fail(error)

    def _stop_map(self, results: OrderedResults) -> None:
        if sink := self._maps.get(results):
            sink.fail(CancelledError())

    def _wake(self) -> None:
        self._bell.set()
        self._services.engine.woke = True
