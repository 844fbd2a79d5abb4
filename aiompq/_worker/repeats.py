"""A worker's copies of the large buffers that many jobs carry. See `_boss/core/repeats.py`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._protocol.messages import RepeatedBuffer, Work
from .._protocol.payload import Bulk
from .._transport.buffers import BufferPool
from .core.feature import Handlers, WorkerFeature


class BufferCopies(WorkerFeature):
    def __init__(self) -> None:
        self._buffers: dict[int, Any] = {}
        self._pool = BufferPool()

    def handlers(self) -> Handlers:
        return {RepeatedBuffer: self._on_buffer}

    def _on_buffer(self, message: RepeatedBuffer) -> None:
        for number in message.forgotten:
            del self._buffers[number]
        (self._buffers[message.number],) = message.buffer.parts

    def closing(self) -> None:
        self._buffers.clear()

    def fill_in(self, work: Work) -> Work:
        """The work with a copy in place of each number, because a job may change its arguments."""
        if not self._buffers:
            return work
        items = [self._fill_in(item) for item in work.items]
        return replace(work, code=self._fill_in(work.code), items=items)

    def _fill_in(self, payload: Any) -> Any:
        if type(payload) is not Bulk:
            return payload
        parts = (self._copy(part) if type(part) is int else part for part in payload.parts)
        return Bulk(tuple(parts), payload.pickles)

    def _copy(self, number: int) -> memoryview:
        copy = self._pool.take(len(self._buffers[number]))
        copy[:] = self._buffers[number]
        return copy
