"""The large arguments that a worker keeps for jobs that it has submitted, or has been passed."""

from __future__ import annotations

from itertools import count

from .._protocol import messages as m
from .._protocol.payload import Bulk, KeptKey, Payload
from .._system import system
from .._transport.buffers import BufferPool
from .link import Link

KEPT_FROM_BYTES = 1 << 20
# Of the worker's share of its host's memory. The rest is for the jobs themselves.
_PART_OF_MEMORY = 4


class KeptArguments:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._payloads: dict[KeptKey, Payload] = {}
        self._numbers = count(system.process.random_number())
        self._pool = BufferPool()
        self._bytes = self._limit = 0
        self.open = False
        link.handlers |= {
            m.Pass: self._on_pass,
            m.Passed: self._on_passed,
            m.Discard: self._discard,
        }

    def set_limit(self, ranks_on_host: int) -> None:
        self._limit = system.machine.usable_memory() // ranks_on_host // _PART_OF_MEMORY

    def keep(self, payload: Bulk) -> KeptKey | None:
        """None if it has to go through the boss."""
        if not KEPT_FROM_BYTES <= len(payload) <= self._limit - self._bytes:
            return None
        copies = [self._pool.take(len(part)) for part in payload.parts]
        for copy, part in zip(copies, payload.parts, strict=True):
            copy[:] = part
        self._add(
            key := (self._link.transport.rank, next(self._numbers)),
            Bulk(tuple(copies), payload.pickles),
        )
        return key

    def take(self, key: KeptKey) -> Payload:
        self._bytes -= len(self._payloads[key])
        return self._payloads.pop(key)

    def close(self) -> None:
        self._payloads, self._bytes, self.open = {}, 0, False

    def _add(self, key: KeptKey, payload: Payload) -> None:
        self._payloads[key] = payload
        self._bytes += len(payload)

    def _on_pass(self, message: m.Pass) -> None:
        self._link.send(message.rank, [m.Passed(message.key, self.take(message.key))])

    def _on_passed(self, message: m.Passed) -> None:
        if self.open:
            self._add(message.key, message.payload)
            self._link.send(m.BOSS, [m.Keeping(message.key)])

    def _discard(self, message: m.Discard) -> None:
        for key in self._payloads.keys() & message.keys:
            self.take(key)
