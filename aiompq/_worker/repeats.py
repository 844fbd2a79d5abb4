"""A worker's copies of the large buffers that many jobs carry. See `_boss/repeats.py`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._protocol.messages import RepeatedBuffer, Work
from .._protocol.payload import Bulk
from .._transport.buffers import BufferPool


class Repeats:
    def __init__(self) -> None:
        self._kept: dict[int, Any] = {}
        self._pool = BufferPool()

    def keep(self, message: RepeatedBuffer) -> None:
        for number in message.forgotten:
            del self._kept[number]
        (self._kept[message.number],) = message.buffer.parts

    def clear(self) -> None:
        self._kept.clear()

    def fill_in(self, work: Work) -> Work:
        """The work with a copy in place of each number, because a job may change its arguments."""
        if not self._kept:
            return work
        items = [self._fill_in(item) for item in work.items]
        return replace(work, code=self._fill_in(work.code), items=items)

    def _fill_in(self, payload: Any) -> Any:
        if type(payload) is not Bulk:
            return payload
        parts = (self._copy(part) if type(part) is int else part for part in payload.parts)
        return Bulk(tuple(parts), payload.pickles)

    def _copy(self, number: int) -> memoryview:
        copy = self._pool.take(len(self._kept[number]))
        copy[:] = self._kept[number]
        return copy
