"""The large arguments that a worker keeps for jobs that it has submitted, or has been passed."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

from .._protocol import messages as m
from .._protocol.payload import Bulk, Kept, KeptKey, Payload
from .._system import system
from .._transport.buffers import BufferPool
from .core.feature import Handlers, WorkerFeature
from .core.link import Link

KEPT_FROM_BYTES = 1 << 20
# They take up to this part of the worker's share of its host's memory. The rest is for the jobs.
_PART_OF_MEMORY = 0.25


class KeptArguments(WorkerFeature):
    def __init__(self, link: Link) -> None:
        self._link = link
        self._payloads: dict[KeptKey, Payload] = {}
        self._numbers = count(system.process.random_number())
        self._pool = BufferPool()
        self._bytes = 0
        self._limit = 0.0
        self._has_a_boss = False
        # These have overtaken the next boss's `Open`, or are left from the last boss. Only that
        # next boss can tell, and it discards those that it does not know.
        self._passed_between_bosses: list[m.Passed] = []

    def handlers(self) -> Handlers:
        return {m.Pass: self._on_pass, m.Passed: self._on_passed, m.Discard: self._on_discard}

    def opened(self, settings: m.Open) -> None:
        self._has_a_boss = True
        while self._passed_between_bosses:
            self._on_passed(self._passed_between_bosses.pop(0))

    def closing(self) -> None:
        self._has_a_boss = False
        self._passed_between_bosses.clear()
        self._payloads.clear()
        self._bytes = 0

    def set_limit(self, ranks_on_host: int) -> None:
        self._limit = _PART_OF_MEMORY * system.machine.usable_memory() / ranks_on_host

    def keep(self, payload: Bulk) -> KeptKey | None:
        """Returns None if it has to go through the boss."""
        if not KEPT_FROM_BYTES <= len(payload) <= self._limit - self._bytes:
            return None
        copies = [self._pool.take(len(part)) for part in payload.parts]
        for copy, part in zip(copies, payload.parts, strict=True):
            copy[:] = part
        key = KeptKey(self._link.transport.rank, next(self._numbers))
        self._add(key, Bulk(tuple(copies), payload.pickles))
        return key

    def fill_in(self, work: m.Work) -> m.Work:
        """Such a job is sent first and to an idle worker, so it is never returned."""
        first: object = work.items[0]
        if not isinstance(first, Kept):
            return work
        return replace(work, items=[self._take(first.key), *work.items[1:]])

    def _add(self, key: KeptKey, payload: Payload) -> None:
        self._payloads[key] = payload
        self._bytes += len(payload)

    def _take(self, key: KeptKey) -> Payload:
        self._bytes -= len(self._payloads[key])
        return self._payloads.pop(key)

    def _on_pass(self, message: m.Pass) -> None:
        self._link.send(message.rank, [m.Passed(message.key, self._take(message.key))])

    def _on_passed(self, message: m.Passed) -> None:
        if self._has_a_boss:
            self._add(message.key, message.payload)
            self._link.send(m.BOSS, [m.Keeping(message.key)])
        else:
            self._passed_between_bosses.append(message)

    def _on_discard(self, message: m.Discard) -> None:
        for key in self._payloads.keys() & message.keys:
            self._take(key)
