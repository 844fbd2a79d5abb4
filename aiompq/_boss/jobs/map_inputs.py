"""Reads the input of a map: one row of arguments from each step of its iterables."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Self, TypeAlias

from ..._job import Job, check_placement, take_apart
from ..._protocol.calls import dump_arguments, dump_function
from ..._protocol.payload import captured, weigh
from ..._scheduler.work import Chunk
from ..core.engine import Engine
from ..core.group import JobGroup
from ..journal.identity import job_for_a_row
from .inputs import InputReader, Intake, length_of

AnyIterable: TypeAlias = Iterable[Any] | AsyncIterable[Any]
Row: TypeAlias = tuple[Any, ...]

# Anything else may fill the same array again for its next item.
_LASTING = "list", "tuple", "range", "ndarray"


class MapReader(InputReader):
    """Makes no job objects: the arguments that are read in one go become one chunk."""

    def __init__(
        self,
        engine: Engine,
        group: JobGroup,
        template: Job[Any],
        rows: Iterator[Row],
        capture: bool,
        length: int | None,
    ) -> None:
        """Each row is added to the arguments of the `template`."""
        super().__init__(engine, group, length)
        check_placement(template, engine.pool.transport.size, engine.pool.multithreaded)
        self._template = template
        self._rows = rows
        self._capture = capture
        self._iterators: list[Iterator[Any] | AsyncIterator[Any]] = []  # Some of them are async.

    @classmethod
    def of_iterables(
        cls, engine: Engine, group: JobGroup, template: Job[Any], iterables: Sequence[Any]
    ) -> Self:
        capture = any(type(iterable).__name__ not in _LASTING for iterable in iterables)
        length = length_of(iterables)
        if not any(map(_is_async, iterables)):
            return cls(engine, group, template, zip(*iterables, strict=False), capture, length)
        reader = cls(engine, group, template, iter(()), capture, length)
        reader.is_async = True
        reader._iterators = [aiter(each) if _is_async(each) else iter(each) for each in iterables]
        return reader

    @property
    def may_change(self) -> bool:
        """An earlier stage may have lost a value in a kill, and give another one this time."""
        return self.is_async

    def start(self, intake: Intake | None = None) -> None:
        # Both are taken at one moment, because the program may change what the function carries.
        fn, _, _, options = take_apart(self._template)
        self._function, self._code = dump_function(fn)
        self._recognise = intake.recogniser(fn, options.key is None) if intake else None
        super().start(intake)

    def _async_sources(self) -> Iterable[object]:
        return self._iterators

    async def _read_all(self) -> None:
        if not self.is_async:
            return await super()._read_all()
        while True:
            await self._wait_for_room()
            row = await self._next_row()
            if row is None:
                return
            self._take([row])

    async def _next_row(self) -> Row | None:
        row = []
        try:
            for iterator in self._iterators:
                is_async = hasattr(iterator, "__anext__")
                row.append(await anext(iterator) if is_async else next(iterator))  # type: ignore[arg-type]
        except (StopAsyncIteration, StopIteration):
            return None
        return tuple(row)

    def _read(self, count: int) -> bool:
        return self._take(islice(self._rows, count)) == count

    def _take(self, rows: Iterable[Row]) -> int:
        """Returns how many there were. Those before an error are queued all the same."""
        name = self._function
        _, args, kwargs, options = take_apart(self._template)
        items = []
        matches = []
        try:
            for row in rows:
                item = dump_arguments(name, args + row, kwargs)
                if self._recognise is not None:
                    matches.append(self._recognise(job_for_a_row(self._template, row)))
                items.append(captured(item) if self._capture else item)
            return len(items)
        finally:
            if items:
                chunk = Chunk(self._group.lane, name, self._code, options, items, weigh(items))
                self._add(chunk, matches)


def _is_async(iterable: object) -> bool:
    """Something that can be read in both ways is read in the plain one."""
    return isinstance(iterable, AsyncIterable) and not isinstance(iterable, Iterable)
