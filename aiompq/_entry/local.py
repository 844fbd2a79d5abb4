"""Threads that stand in for the worker ranks."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._boss.crew import Crew
from .._transport.memory import MemoryTransport
from .._worker.actor import Actor


@contextmanager
def local_crew(workers: int) -> Iterator[Crew]:
    own, *others = MemoryTransport.connect(workers + 1)
    threads: dict[int, threading.Thread] = {}

    def start(end: MemoryTransport) -> None:
        # Daemons: one that is stuck in a job must not keep the program from ending.
        name = f"aiompq-{end.rank}"
        threads[end.rank] = threading.Thread(target=_serve, args=[end], name=name, daemon=True)
        threads[end.rank].start()

    for end in others:
        start(end)
    crew = Crew(own, restart=lambda rank: start(own.reconnect(rank)))
    try:
        crew.greet()
        yield crew
    finally:
        crew.release(None)
        for rank in crew.alive:
            threads[rank].join()


def _serve(transport: MemoryTransport) -> None:
    Actor(transport, owns_process=False).serve()
