"""Threads or processes that stand in for the worker ranks."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from .._boss.core.pool import Above, WorkerPool
from .._processes.hub import Hub
from .._transport.memory import MemoryTransport
from .._worker.actor import Actor


@contextmanager
def process_pool(workers: int, above: Above | None) -> Iterator[WorkerPool]:
    with closing(Hub(workers)) as hub:
        pool = WorkerPool(hub, local=True, above=above)
        try:
            pool.greet()
            yield pool
        finally:
            pool.release(None)


@contextmanager
def thread_pool(workers: int, above: Above | None) -> Iterator[WorkerPool]:
    own, *others = MemoryTransport.connect(workers + 1)
    threads: dict[int, threading.Thread] = {}

    def start(end: MemoryTransport) -> None:
        # Daemons: one that is stuck in a job must not keep the program from ending.
        name = f"aiompq-{end.rank}"
        threads[end.rank] = threading.Thread(target=_serve, args=[end], name=name, daemon=True)
        threads[end.rank].start()

    for end in others:
        start(end)
    pool = WorkerPool(own, restart=lambda rank: start(own.reconnect(rank)), local=True, above=above)
    try:
        pool.greet()
        yield pool
    finally:
        pool.release(None)
        for rank in pool.alive:
            threads[rank].join()


def _serve(transport: MemoryTransport) -> None:
    Actor(transport, owns_process=False).serve()
