"""Threads or processes that stand in for the worker ranks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from .._boss.core.pool import Above, WorkerPool
from .._processes.hub import Hub
from .._system import system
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
    threads = {}

    def start(end: MemoryTransport) -> None:
        threads[end.rank] = system.threads.start(partial(_serve, end), f"aiompq-{end.rank}")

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
