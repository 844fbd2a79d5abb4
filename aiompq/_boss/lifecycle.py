"""Opens a boss, and closes it in one orderly way however its block ends."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

from .._errors import AiompqError
from .._observers.progress import Progress
from .._observers.trace import Trace
from .._options import Options
from .._protocol import messages as m
from .._system import system
from .api import Boss
from .core.engine import Engine
from .core.pool import WorkerPool
from .services import Services
from .stopping.interrupts import Interrupts


@asynccontextmanager
async def supervise(
    pool: WorkerPool, options: Options, interrupts: Interrupts
) -> AsyncIterator[Boss]:
    services = Services(pool, options, interrupts)
    stopping = services.stopping
    error: BaseException | None = None
    _open(services.engine)
    with stopping.listening():
        async with anyio.create_task_group() as background:
            try:
                # Not `start`: cancelled by asyncio, that would wait for the shielded poller.
                background.start_soon(services.poller.run)
                with stopping.block():
                    yield Boss(services)
            except anyio.get_cancelled_exc_class():
                raise
            except BaseException as raised:
                error = raised  # raised below, where the task group cannot wrap it
            finally:
                await _close(services, stopping.outcome(error), interrupts)
    if (error := stopping.outcome(error)) is not None:
        raise error


def _open(engine: Engine) -> None:
    pool, options = engine.pool, engine.options
    if options.trace is not None:
        names = {rank: pool.describe(rank) for rank in sorted(pool.alive)}
        engine.observers.append(Trace(options.trace, names, engine.info))
    if options.progress:
        engine.observers.append(Progress(engine.scheduler, launched=not pool.local))
    pool.open(
        m.Open(options.grace, options.trace is not None, options.forward_logs, options.processes)
    )


async def _close(services: Services, cause: BaseException | None, interrupts: Interrupts) -> None:
    engine, pool, stopping = services.engine, services.engine.pool, services.stopping
    deadline = system.clock.now() + pool.grace
    stopping.halt(describe=interrupts.received is not None or isinstance(cause, KeyboardInterrupt))
    engine.closed, why = True, f": {cause}" if isinstance(cause, AiompqError) else ""
    for group in list(engine.groups.values()):
        group.fail(RuntimeError(f"the boss was closed while these jobs were running{why}"))
    for feature in services.features:
        feature.close()
    engine.loop.wake_poller()
    try:
        await services.poller.finish(deadline)
    finally:
        stopping.finish()
        while engine.observers:
            engine.observers.pop().close()
        if pool.silent:
            workers = engine.scheduler.workers.items()
            pool.give_up({rank: w.running.function for rank, w in workers if w.held}, cause)
