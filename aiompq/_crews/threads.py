"""Workers that are threads of the boss's process."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from threading import Thread

from .._boss.core.crew import Above, Crew
from .._protocol import messages as m
from .._scheduler.ladder import Rung
from .._scheduler.work import Chunk
from .._system import system
from .._transport.memory import MemoryTransport
from .._worker.actor import Actor
from .._worker.seats import ThreadSeat


class Threads(Crew):
    have_own_processes = False

    def __init__(self, workers: int, above: Above) -> None:
        self._own_end, *other_ends = MemoryTransport.connect(workers + 1)
        super().__init__(self._own_end, above)
        self._threads: dict[int, Thread] = {}
        for end in other_ends:
            self._start(end)

    def forceful_rung(self, job: Chunk | None) -> Rung:
        return Rung.REPLACE

    def restart(self, rank: int, settings: Sequence[m.Message]) -> None:
        """No thread can be killed. The old one is left behind, and ends if its job ever does."""
        self._send(rank, m.Stop())
        self._start(self._own_end.reconnect(rank))
        self._send(rank, *settings)

    def close(self, released: Collection[int]) -> None:
        for rank in released:
            self._threads[rank].join()

    def _start(self, end: MemoryTransport) -> None:
        def serve() -> None:
            Actor(end, ThreadSeat()).serve()

        self._threads[end.rank] = system.threads.start(serve, f"aiompq-{end.rank}")
