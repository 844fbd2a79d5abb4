"""The results of a map that another thread reads as they come."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from itertools import islice
from typing import Any

from .._boss.core.collector import Collector
from .._boss.jobs.ordering import Ordering
from .._protocol.payload import Value
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk
from .._system import system
from .callbacks import QuickCallback
from .futures import as_a_pool_would_raise


class MapResults(Collector):
    """It is filled on the loop, and read by the thread that called `map`."""

    unattended = True

    def __init__(
        self,
        rows: list[tuple[Any, ...]],
        ordering: Ordering,
        on_news: Callable[[], None],
        on_end: Callable[[MapResults], None],
    ) -> None:
        self._on_news = on_news
        self._on_end = on_end
        self._count = len(rows)
        # An argument may own something that its job needs, such as a temporary folder.
        self._rows = rows
        self._changed = system.threads.condition()
        self._ordering = ordering
        self._over = False
        self._error: BaseException | None = None  # It is that of the whole map.

    @property
    def is_over(self) -> bool:
        return self._over

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            with self._changed:
                self._ordering.put(index, results)
                self._changed.notify_all()
            self._on_news()

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if is_input := chunk.index < FIRST_SUBMITTED_INDEX:
            with self._changed:
                self._ordering.put_error(chunk.index, as_a_pool_would_raise(error))
                self._changed.notify_all()
        return is_input

    def ended(self, error: BaseException | None) -> None:
        self._rows = []
        with self._changed:
            self._over = True
            self._error = None if error is None else as_a_pool_would_raise(error)
            self._changed.notify_all()
        self._on_end(self)

    def read(self, deadline: float | None, abandon: Callable[[], None]) -> Iterator[Any]:
        ordering = self._ordering
        try:
            for index in range(self._count):
                if not ordering.due:
                    _wait(self._changed, lambda: self._over or bool(ordering.due), deadline)
                    if not ordering.due:
                        raise self._error or CancelledError()
                if index < self._count - 1:
                    yield ordering.take()
                else:
                    yield self._take_the_last(deadline)
        finally:
            if not self._over:
                abandon()

    def _take_the_last(self, deadline: float | None) -> Any:
        """It waits for all that the jobs have submitted."""
        value = self._ordering.take()
        _wait(self._changed, lambda: self._over, deadline)
        if self._error is not None:
            raise self._error
        return value


class MapOfFutures:
    """Its input is read by the thread that takes its values, and each row becomes a future."""

    def __init__(self, futures: Iterator[Future[Any]], ordering: Ordering) -> None:
        """Each future is made as it is taken from `futures`."""
        self._futures = futures
        self._ordering = ordering
        self._changed = system.threads.condition()
        self._unfinished: dict[int, Future[Any]] = {}
        self._inputs_read = 0
        self._read_ahead()

    def read(self, deadline: float | None) -> Iterator[Any]:
        ordering = self._ordering
        try:
            while ordering.taken < self._inputs_read:
                _wait(self._changed, lambda: bool(ordering.due), deadline)
                value = ordering.take()
                self._read_ahead()
                yield value
        finally:
            with self._changed:
                unfinished = list(self._unfinished.values())
            for future in unfinished:
                future.cancel()

    def _read_ahead(self) -> None:
        room = self._ordering.room(self._inputs_read)
        for future in islice(self._futures, room if isinstance(room, int) else None):
            with self._changed:
                self._unfinished[self._inputs_read] = future
            future.add_done_callback(QuickCallback(self._put, self._inputs_read))
            self._inputs_read += 1

    def _put(self, index: int, future: Future[Any]) -> None:
        error = CancelledError() if future.cancelled() else future.exception()
        values = [] if error is not None else [future.result()]
        with self._changed:
            del self._unfinished[index]
            if error is None:
                self._ordering.put(index, values)
            else:
                self._ordering.put_error(index, error)
            self._changed.notify_all()


def _wait(changed: Any, is_ready: Callable[[], bool], deadline: float | None) -> None:
    with changed:
        timeout = None if deadline is None else deadline - system.clock.now()
        if not changed.wait_for(is_ready, timeout):
            raise TimeoutError
