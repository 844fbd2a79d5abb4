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
    threads = {
        # Daemons: one that is stuck in a job must not keep the program from ending.
        t.rank: threading.Thread(target=_serve, args=[t], name=f"aiompq-{t.rank}", daemon=True)
        for t in others
    }
    for thread in threads.values():
        thread.start()
    crew = Crew(own, threads=True)
    try:
        crew.greet()
        yield crew
    finally:
        crew.release(None)
        for rank in crew.alive:
            threads[rank].join()


def _serve(transport: MemoryTransport) -> None:
    Actor(transport, owns_process=False).serve()
