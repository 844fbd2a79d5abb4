"""A transport between the threads of one process, for runs with no launcher."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NoReturn

from .._system import system
from .base import Frame, Transport

# Spinning would keep the GIL from the thread that is being waited for.
_SHORTEST_WAIT = 100e-6


class MemoryTransport(Transport):
    def __init__(self, rank: int, peers: list[MemoryTransport], size: int) -> None:
        super().__init__(rank, size)
        self._peers = peers
        self._inbox: deque[tuple[MemoryTransport, bytes, list[bytearray]]] = deque()
        self._arrival = system.threads.event()

    @classmethod
    def connect(cls, size: int) -> list[MemoryTransport]:
        peers: list[MemoryTransport] = []
        peers.extend(cls(rank, peers, size) for rank in range(size))
        return peers

    def reconnect(self, rank: int) -> MemoryTransport:
        """A new end for this rank. Nothing more arrives from its old one."""
        self._peers[rank] = MemoryTransport(rank, self._peers, self.size)
        return self._peers[rank]

    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
        peer = self._peers[rank]
        peer._inbox.append((self, body, [bytearray(buffer) for buffer in buffers]))
        peer._arrival.set()

    def receive(self) -> Frame | None:
        while self._inbox:
            sender, body, buffers = self._inbox.popleft()
            if self._peers[sender.rank] is sender:
                return Frame(sender.rank, body, buffers)
        return None

    def wait(self, seconds: float) -> None:
        self._arrival.clear()
        if not self._inbox:
            self._arrival.wait(max(seconds, _SHORTEST_WAIT))

    def set_cores(self, cores: float) -> None:
        """A thread waits on an event, which costs the others nothing."""

    def abort(self, status: int) -> NoReturn:
        system.process.exit_at_once(status)

    def close(self) -> None:
        self._inbox.clear()
