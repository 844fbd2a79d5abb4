"""Sinks that other threads wait on: a future, and the ordered results of a map."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from time import monotonic
from typing import Any

from .._boss.engine import Engine
from .._boss.sinks import Sink
from .._protocol.payload import Value
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Run


class _Unattended(Sink):
    """No coroutine waits for it: it closes itself as soon as it has ended."""

    def __init__(self, engine: Engine, backlog: Backlog | None, on_end: Callable[[], None]) -> None:
        super().__init__(engine, backlog)
        self._tell_owner = on_end

    def notify(self) -> None:
        if not self.closed and (self.error is not None or self.quiet):
            self.close()
            self.publish()
            self._tell_owner()

    def publish(self) -> None:
        raise NotImplementedError


class FutureSink(_Unattended):
    future: Future[Any]
    _value: Any = None

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index == 0:
            self._value = results[0]

    def publish(self) -> None:
        if self.error is None:
            self.future.set_result(self._value)
        else:
            self.future.set_exception(self.error)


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
