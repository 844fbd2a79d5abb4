"""Keeps one copy of a large buffer that many jobs carry, and sends it once to each worker.

Buffers are compared by content, because a program may change an array between two jobs. The first
sight of one costs only a few samples, so a value that travels once is neither copied nor read.
"""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from ..._protocol import messages as m
from ..._protocol.payload import OUT_OF_BAND_BYTES, Bulk, Repeated
from ..._scheduler.work import Chunk

# The boss and each worker keep so much, beside the buffer that was used last.
_KEPT_BYTES = 64 << 20
_MOST_SIGHTINGS = 4096
_SAMPLES = 32


class RepeatedBuffers:
    def __init__(self) -> None:
        self._numbers = count(1)
        self._sightings: dict[int, int] = {}  # It has how often each sample has matched no copy.
        self._copies = _Recent()
        self._on_workers: defaultdict[int, _Recent] = defaultdict(_Recent)

    def merge(self, chunk: Chunk) -> None:
        """Replace the chunk's buffers that have been seen before by the one copy."""
        if chunk.weight >= OUT_OF_BAND_BYTES or type(chunk.code) is Bulk:
            chunk.items = [self._merge(item) for item in chunk.items]
            # Every batch carries the code, so it counts as seen twice.
            chunk.code = self._merge(self._merge(chunk.code))

    def abridge(self, rank: int, work: m.Work) -> list[m.RepeatedBuffer | m.Work]:
        """The work with numbers in place of repeated buffers, after those that the worker lacks."""
        if not self._copies.entries:
            return [work]
        on_worker = self._on_workers[rank]
        needed: set[int] = set()
        messages: list[m.RepeatedBuffer] = []

        def abridge(payload: Any) -> Any:
            if type(payload) is not Bulk:
                return payload
            for part in payload.parts:
                if type(part) is Repeated:
                    needed.add(part.number)
                    if on_worker.use(part.number) is None:
                        forgotten = on_worker.add(part.number, None, len(part), needed)
                        messages.append(m.RepeatedBuffer(part.number, Bulk((part,)), forgotten))
            parts = (part.number if type(part) is Repeated else part for part in payload.parts)
            return Bulk(tuple(parts), payload.pickles)

        work = replace(work, code=abridge(work.code), items=list(map(abridge, work.items)))
        return [*messages, work]

    def forget_worker(self, rank: int) -> None:
        self._on_workers.pop(rank, None)

    def _merge(self, payload: Any) -> Any:
        if type(payload) is not Bulk:
            return payload
        return Bulk(tuple(map(self._merge_part, payload.parts)), payload.pickles)

    def _merge_part(self, part: Any) -> Any:
        view = memoryview(part)
        if len(view) < OUT_OF_BAND_BYTES or type(part) is Repeated:
            return part
        starts = (*range(0, len(view), len(view) // _SAMPLES), len(view) - 32)
        sample = hash((len(view), *(bytes(view[start : start + 32]) for start in starts)))
        if (known := self._copies.use(sample)) and known.value == view:
            return known.value
        if len(self._sightings) > _MOST_SIGHTINGS:
            self._sightings.clear()
        misses = self._sightings[sample] = self._sightings.get(sample, 0) + 1
        # An array that keeps changing between its samples is copied ever more rarely.
        if misses < 2 or misses.bit_count() > 1:
            return part
        copy = Repeated(view)
        copy.number = next(self._numbers)
        self._copies.add(sample, copy, len(copy), {sample})
        return copy


class _Entry(NamedTuple):
    value: Any
    size: int


class _Recent:
    """Entries with sizes, of which the least recently used give way."""

    def __init__(self) -> None:
        self.entries: OrderedDict[int, _Entry] = OrderedDict()
        self._bytes = 0

    def use(self, key: int) -> _Entry | None:
        if key in self.entries:
            self.entries.move_to_end(key)
        return self.entries.get(key)

    def add(self, key: int, value: Any, size: int, needed: set[int]) -> list[int]:
        """Returns the keys that have given way."""
        replaced = self.entries.pop(key, None)
        self._bytes += size - (replaced.size if replaced else 0)
        self.entries[key] = _Entry(value, size)
        dropped = []
        while self._bytes > _KEPT_BYTES + size and next(iter(self.entries)) not in needed:
            oldest, entry = self.entries.popitem(last=False)
            self._bytes -= entry.size
            dropped.append(oldest)
        return dropped
