"""One stage of a pipeline: `async with boss.imap(...) as values`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

from .._job import Job, as_template, function_name
from .core.group import JobGroup, Pause
from .jobs.collectors import StagesValues
from .jobs.inputs import Stoppable
from .jobs.map_inputs import AnyIterable, MapReader
from .jobs.ordering import Ordering, check_buffersize
from .journal.of_queues import JournalPath, QueueJournal
from .journal.unread import UnreadValues
from .services import Services

R = TypeVar("R")


class Values(Stoppable, Generic[R]):
    """An async iterator of one value for each input. It may be the input of another stage."""

    def __init__(
        self,
        services: Services,
        fn: Callable[..., R] | Job[R],
        iterables: Sequence[AnyIterable],
        buffersize: int | None,
        unordered: bool,
        journal: JournalPath,
    ) -> None:
        self._engine = services.engine
        self._loop = services.engine.loop
        self._template = as_template(fn)
        self._iterables = iterables
        self._ordering = Ordering(not unordered, check_buffersize(buffersize))
        function = function_name(self._template.fn)
        self._collector = StagesValues(self._ordering, buffersize, function, self._engine.scheduler)
        self._journal = None if journal is None else QueueJournal(services, journal)
        self._group: JobGroup | None = None
        self._has_been_asked = False
        self._is_read_to_the_end = False

    async def __aenter__(self) -> Self:
        if self._group is not None:
            raise RuntimeError("an imap can be entered once. Call boss.imap() again.")
        group = self._engine.open_group(self._collector)
        self._group = group
        self._collector.moved_to(group)
        try:
            reader = MapReader.of_iterables(self._engine, group, self._template, self._iterables)
            self._reader = reader
            self._iterables = ()
            if self._journal is not None:
                await self._journal.open(group, reader, UnreadValues(self._ordering.is_ordered))
        except BaseException:
            group.close()
            raise
        try:
            reader.start(self._journal)
        except BaseException as error:
            await self.__aexit__(type(error))
            raise
        return self

    async def __aexit__(self, error_type: object, *details: object) -> None:
        assert self._group is not None
        was_stopped = self._group.closed
        self._group.close()
        try:
            if self._journal is not None:
                await self._journal.close(self._is_read_to_the_end, check=error_type is None)
        finally:
            await self._reader.wait_until_closed()
        if error_type is None and not (self._has_been_asked or was_stopped):
            warnings.warn(
                "this imap was left without being read, so its jobs were withdrawn. Wait for "
                "them with `async for value in values`.",
                RuntimeWarning,
                stacklevel=2,
            )

    def __aiter__(self) -> Self:
        if self._group is None:
            raise _not_open()
        return self

    async def __anext__(self) -> R:
        if self._journal is not None and self._group is not None and not self._group.ended:
            self._journal.reader_is_back(self._loop.current_task())
        if self._loop.starved:
            await self._loop.breathe()
        group = self._group
        if group is None or group.closed:
            raise _not_open()
        self._has_been_asked = True
        if not self._ordering.due:
            await self._wait_for_a_value(group)
        was_full = self._collector.full
        value: R = self._collector.take()
        if self._journal is not None:
            self._journal.reader_takes_a_result(self._loop.current_task())
        if was_full and not self._collector.full:
            group.resume(Pause.UNREAD_RESULTS)
            if self._journal is not None:
                self._journal.reader_has_made_room()
        group.read_on()
        return value

    def _stop_for_its_reader(self) -> None:
        if self._group is not None:
            self._group.close()

    async def _wait_for_a_value(self, group: JobGroup) -> None:
        self._engine.check_usable()
        while not self._ordering.due:
            if group.error is not None:
                raise group.error
            if group.closed:
                raise _not_open()
            if self._collector.has_only_an_error_left():
                assert self._collector.input_error is not None
                raise self._collector.input_error
            if group.quiet:
                self._is_read_to_the_end = True
                raise StopAsyncIteration
            await group.changed()


def _not_open() -> RuntimeError:
    return RuntimeError(
        "read these values inside `async with boss.imap(...) as values:`, and before a later "
        "stage that reads them has failed or ended early"
    )
