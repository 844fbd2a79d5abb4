"""Opens a boss, and closes it in one orderly way however its block ends."""

from __future__ import annotations

import traceback
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

from .._observers.progress import Progress
from .._observers.status import Status
from .._observers.trace import Trace
from .._options import Options
from .._protocol.payload import Payload
from .core.pool import WorkerPool
from .services import Services
from .stopping.interrupts import Interrupts


@asynccontextmanager
async def supervise(
    pool: WorkerPool, options: Options, initializer: Payload | None, interrupts: Interrupts
) -> AsyncIterator[Services]:
    pool.prepare_for(options)
    services = Services(pool, options, interrupts)
    stopper = services.run_stopper
    raised: BaseException | None = None
    with stopper.listening():
        _add_observers(services)
        pool.open(options, initializer)
        try:
            async with services.poller.polling():
                try:
                    with stopper.block.running():
                        yield services
                except anyio.get_cancelled_exc_class():
                    raise
                except BaseException as error:
                    # It is raised below, where no task group can wrap it.
                    raised = error
                finally:
                    await _close(services, raised)
        except anyio.get_cancelled_exc_class():
            stopper.give_way_to_a_cancellation()
            raise
        raised = stopper.outcome(raised)
    if raised is not None:
        raise raised


def is_only_the_news_of_a_stop(error: BaseException) -> bool:
    """Whether it was first raised at the end of `supervise`, as for a signal."""
    *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals is globals()


def _add_observers(services: Services) -> None:
    try:
        _open_observers(services)
    except BaseException as error:
        for observer in services.engine.observers:
            observer.close(error)
        raise


def _open_observers(services: Services) -> None:
    engine = services.engine
    pool = engine.pool
    if (path := engine.options.status) is not None:
        engine.observers.append(Status(path, engine.scheduler, engine, services.census.rows))
    if engine.options.trace is not None:
        names = {rank: pool.describe(rank) for rank in engine.scheduler.workers}
        engine.observers.append(Trace(engine.options.trace, names, engine.info))
    if engine.options.progress:
        engine.observers.append(Progress(engine.scheduler, launched=pool.crew.are_ranks))


async def _close(services: Services, raised: BaseException | None) -> None:
    services.run_stopper.block_has_ended(raised)
    for feature in services.features:
        feature.close()
    try:
        await services.poller.wait_for_the_workers()
    finally:
        journals = services.engine.journals
        observers = services.engine.observers
        try:
            while journals:
                journals.pop().close()
            while observers:
                observers.pop().close(services.run_stopper.final_error(raised))
        finally:
            services.run_stopper.close_run(raised)
