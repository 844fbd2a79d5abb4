"""The results of a map that another thread reads as they come, in input order."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from time import monotonic
from typing import Any

from .._boss.core.group import Collector
from .._protocol.payload import Value
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk


class OrderedResults(Collector):
    """Filled on the loop, and read by the thread that called `map`."""

    unattended = True

    def __init__(self, count: int, on_end: Callable[[OrderedResults], None]) -> None:
        self._on_end = on_end
        self.count = count
        self.changed = threading.Condition()
        self.values: dict[int, Any] = {}
        self.errors: dict[int, BaseException] = {}
        self._over = False
        self.error: BaseException | None = None

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            with self.changed:
                self.values.update(enumerate(results, index))
                self.changed.notify_all()

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if is_input := chunk.index < FIRST_SUBMITTED_INDEX:
            with self.changed:
                self.errors[chunk.index] = error
                self.changed.notify_all()
        return is_input

    def ended(self, error: BaseException | None) -> None:
        with self.changed:
            self._over, self.error = True, error
            self.changed.notify_all()
        self._on_end(self)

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
            if not self._over:
                abandon()

    def _wait(self, arrived: Callable[[], bool], deadline: float | None) -> None:
        with self.changed:
            timeout = None if deadline is None else deadline - monotonic()
            if not self.changed.wait_for(lambda: self._over or arrived(), timeout):
                raise TimeoutError
