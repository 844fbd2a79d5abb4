"""Sinks that other threads wait on: futures, and the ordered results of a map."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from time import monotonic
from typing import Any

from .._boss.engine import Engine
from .._boss.sinks import Sink
from .._errors import SerializationError
from .._job import DEFAULT_OPTIONS, Job
from .._protocol.calls import Item, dump_arguments, dump_function
from .._protocol.payload import Value, weigh
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Run


class _Unattended(Sink):
    """No coroutine waits for it: it closes itself as soon as it has ended."""

    def __init__(
        self, engine: Engine, backlog: Backlog | None, on_end: Callable[[int], None]
    ) -> None:
        """`on_end` is told how many futures or maps have ended."""
        super().__init__(engine, backlog)
        self.on_end = on_end

    def notify(self) -> None:
        if not self.closed and (self.error is not None or self.quiet):
            self.close()
            self.publish()

    def publish(self) -> None:
        raise NotImplementedError


class FutureSink(_Unattended):
    """One job and all that it submits."""

    future: Future[Any]
    _value: Any = None

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            self._value = results[0]

    def publish(self) -> None:
        if self.error is None:
            self.future.set_result(self._value)
        else:
            self.future.set_exception(self.error)
        self.on_end(1)


class BundleSink(_Unattended):
    """Futures of one function, which travel as one run.

    A job that submits or tells moves to a lane of its own, so that its fate stays its own.
    """

    @property
    def quiet(self) -> bool:
        return not self._futures

    def start(self, fn: Callable[..., Any], calls: list[tuple[Future[Any], Job[Any]]]) -> None:
        self._futures = {index: future for index, (future, _) in enumerate(calls)}
        try:
            name, code = dump_function(fn)
        except SerializationError as error:
            return self.fail(error)
        sendable: list[Future[Any]] = []
        items: list[Item] = []
        for future, job in calls:
            try:
                items.append(dump_arguments(name, job._args, job._kwargs))
                sendable.append(future)
            except SerializationError as error:
                future.set_exception(error)
                self.on_end(1)
        self._futures = dict(enumerate(sendable))
        if items:
            weight = weigh(items) + len(code or b"")
            self.engine.add(Run(self.lane, name, code, DEFAULT_OPTIONS, items, weight), 0)
        self.notify()

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        futures, before = self._futures, len(self._futures)
        for index, result in enumerate(results, run.index):
            if (future := futures.pop(index, None)) is not None:  # or it was unreadable
                future.set_result(result)
        self.on_end(before - len(futures))

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        self._futures.pop(run.index).set_exception(error)
        self.on_end(1)
        self.notify()

    def home_of(self, run: Run, job: int) -> Run:
        own = FutureSink(self.engine, self.lane.backlog, self.on_end)
        run = self.engine.scheduler.transfer(run, job, own.lane)
        own.future = self._futures.pop(run.index)
        self.notify()
        return run

    def publish(self) -> None:
        for future in self._futures.values():
            future.set_exception(self.error)
        self.on_end(len(self._futures))


class OrderedResults:
    """Filled on the loop, and read by the thread that called `map`."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.changed = threading.Condition()
        self.values: dict[int, Any] = {}
        self.errors: dict[int, BaseException] = {}
        self.ended = False
        self.error: BaseException | None = None

    def end(self, error: BaseException | None) -> None:
        with self.changed:
            self.ended, self.error = True, error
            self.changed.notify_all()

    def read(self, deadline: float | None, abandon: Callable[[], None]) -> Iterator[Any]:
        try:
            for index in range(self.count):
                if index not in self.values:
                    self._wait(lambda: index in self.values or index in self.errors, deadline)  # noqa: B023
                    if index not in self.values:
                        raise self.errors.get(index) or self.error or CancelledError()
                if index == self.count - 1:
                    self._wait(lambda: False, deadline)  # for all that the jobs have submitted
                    if self.error is not None:
                        raise self.error
                yield self.values.pop(index)
        finally:
            if not self.ended:
                abandon()

    def _wait(self, arrived: Callable[[], bool], deadline: float | None) -> None:
        with self.changed:
            timeout = None if deadline is None else deadline - monotonic()
            if not self.changed.wait_for(lambda: self.ended or arrived(), timeout):
                raise TimeoutError


class MapSink(_Unattended):
    results: OrderedResults

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            ordered = self.results
            with ordered.changed:
                arrived = enumerate(results, run.index)
                ordered.values.update(pair for pair in arrived if pair[0] not in ordered.errors)
                ordered.changed.notify_all()

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        if run.index >= FIRST_SUBMITTED_INDEX:
            return self.fail(error)
        with self.results.changed:
            self.results.errors[run.index] = error
            self.results.changed.notify_all()
        # Later, because the results that came with this failure are still to be delivered.
        asyncio.get_running_loop().call_soon(self.notify)

    def publish(self) -> None:
        self.results.end(self.error)
        self.on_end(1)
