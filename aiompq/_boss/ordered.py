"""The results of a map that another thread reads as they come, in input order."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from time import monotonic
from typing import Any

from .._protocol.payload import Value
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Run
from .engine import Engine
from .futures import Unattended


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


class MapSink(Unattended):
    def __init__(
        self, engine: Engine, results: OrderedResults, on_end: Callable[[int], None]
    ) -> None:
        super().__init__(engine, None, on_end)
        self._results = results
        self._unsettled = results.count

    @property
    def quiet(self) -> bool:
        # The lane is empty a moment before its last results are delivered.
        return super().quiet and not self._unsettled

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            ordered = self._results
            good = {n: x for n, x in enumerate(results, run.index) if n not in ordered.errors}
            self._unsettled -= len(good)
            with ordered.changed:
                ordered.values.update(good)
                ordered.changed.notify_all()

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        if run.index >= FIRST_SUBMITTED_INDEX:
            return self.fail(error)
        self._unsettled -= 1
        with self._results.changed:
            self._results.errors[run.index] = error
            self._results.changed.notify_all()
        self.notify()

    def publish(self) -> None:
        self._results.end(self.error)
        self.on_end(1)
