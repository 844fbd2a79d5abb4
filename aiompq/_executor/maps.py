"""The results of a map that another thread reads as they come."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from functools import partial
from itertools import islice
from queue import Empty, Queue
from typing import Any

from .._boss.core.collector import Collector
from .._protocol.payload import Value
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk
from .._system import system
from .futures import as_a_pool_would_raise


class MapResults(Collector):
    """It is filled on the loop, and read by the thread that called `map`."""

    unattended = True

    def __init__(
        self,
        rows: list[tuple[Any, ...]],
        on_news: Callable[[], None],
        on_end: Callable[[MapResults], None],
    ) -> None:
        self._on_news = on_news
        self._on_end = on_end
        self._count = len(rows)
        # An argument may own something that its job needs, such as a temporary folder.
        self._rows = rows
        self._changed = system.threads.condition()
        self._values: OrderedDict[int, Any] = OrderedDict()
        self._errors: dict[int, BaseException] = {}  # They are those of single inputs.
        self._over = False
        self._error: BaseException | None = None  # It is that of the whole map.

    @property
    def is_over(self) -> bool:
        return self._over

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            with self._changed:
                self._values.update(enumerate(results, index))
                self._changed.notify_all()
            self._on_news()

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if is_input := chunk.index < FIRST_SUBMITTED_INDEX:
            with self._changed:
                self._errors[chunk.index] = as_a_pool_would_raise(error)
                self._changed.notify_all()
        return is_input

    def ended(self, error: BaseException | None) -> None:
        self._rows = []
        with self._changed:
            self._over = True
            self._error = None if error is None else as_a_pool_would_raise(error)
            self._changed.notify_all()
        self._on_end(self)

    def read(
        self, unordered: bool, deadline: float | None, abandon: Callable[[], None]
    ) -> Iterator[Any]:
        values = self._values
        errors = self._errors
        try:
            for index in range(self._count):
                if not (values if unordered else index in values):
                    self._wait(partial(self._has, None if unordered else index), deadline)
                    if not (values if unordered else index in values):
                        failed = min(errors, default=0) if unordered else index
                        raise errors.get(failed) or self._error or CancelledError()
                if index == self._count - 1:
                    # The last value waits for all that the jobs have submitted.
                    self._wait(lambda: False, deadline)
                    if self._error is not None:
                        raise self._error
                yield values.popitem(last=False)[1] if unordered else values.pop(index)
        finally:
            if not self._over:
                abandon()

    def _has(self, index: int | None) -> bool:
        if index is None:
            return bool(self._values or self._errors)
        return index in self._values or index in self._errors

    def _wait(self, arrived: Callable[[], bool], deadline: float | None) -> None:
        with self._changed:
            timeout = None if deadline is None else deadline - system.clock.now()
            if not self._changed.wait_for(lambda: self._over or arrived(), timeout):
                raise TimeoutError


def read_in_a_window(
    futures: Iterator[Future[Any]], size: int, unordered: bool, deadline: float | None
) -> Iterator[Any]:
    """Each future is made as it is taken from `futures`, and `size` of them are out at a time."""
    if not isinstance(size, int):
        raise TypeError("buffersize must be an integer or None")
    if size < 1:
        raise ValueError("buffersize must be None or > 0")
    out: dict[Future[Any], None] = {}
    turns: Queue[Future[Any]] = system.threads.queue()

    def take(count: int) -> None:
        for future in islice(futures, count):
            out[future] = None
            if unordered:
                future.add_done_callback(turns.put)
            else:
                turns.put(future)

    def time_left() -> float | None:
        return None if deadline is None else max(deadline - system.clock.now(), 0)

    def results() -> Iterator[Any]:
        try:
            while out:
                future = turns.get(timeout=time_left())
                value = system.threads.result_of(future, time_left())
                del out[future]
                take(1)
                yield value
        except Empty:
            raise TimeoutError from None
        finally:
            for future in out:
                future.cancel()

    take(size)
    return results()
