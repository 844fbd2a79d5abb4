"""A transport between the threads of one process, for runs with no launcher."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Sequence
from pickle import PickleBuffer
from typing import NoReturn

from .base import Frame, Transport

# Spinning would keep the GIL from the thread that is being waited for.
_SHORTEST_WAIT = 100e-6


class MemoryTransport(Transport):
    def __init__(self, rank: int, peers: list[MemoryTransport], size: int) -> None:
        self.rank = rank
        self.size = size
        self.newly_lost = []
        self._peers = peers
        self._inbox: deque[Frame] = deque()
        self._arrival = threading.Event()

    @classmethod
    def connect(cls, size: int) -> list[MemoryTransport]:
        peers: list[MemoryTransport] = []
        peers.extend(cls(rank, peers, size) for rank in range(size))
        return peers

    def send(self, rank: int, body: bytes, buffers: Sequence[PickleBuffer]) -> None:
        peer = self._peers[rank]
        peer._inbox.append((self.rank, body, [bytearray(buffer.raw()) for buffer in buffers]))
        peer._arrival.set()

    def receive(self) -> Frame | None:
        return self._inbox.popleft() if self._inbox else None

    def wait(self, seconds: float) -> None:
        self._arrival.clear()
        if not self._inbox:
            self._arrival.wait(max(seconds, _SHORTEST_WAIT))

    def share_host(self, ranks: int) -> None:
        pass  # a thread waits on an event, which costs the others nothing

    def abort(self, status: int) -> NoReturn:
        os._exit(status)

    def close(self) -> None:
        self._inbox.clear()
