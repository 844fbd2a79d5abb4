"""Opens a boss, and closes it in one orderly way however its block ends."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from time import monotonic

import anyio

from .._options import Options
from .api import Boss
from .crew import Crew
from .poller import poll_until
from .services import Services


@asynccontextmanager
async def supervise(
    crew: Crew, options: Options, check_signals: Callable[[float], None]
) -> AsyncIterator[Boss]:
    services = Services(crew, options)
    poller = services.poller
    poller.tickers.append(check_signals)
    error: BaseException | None = None
    services.open()
    async with anyio.create_task_group() as background:
        try:
            # Not `start`: cancelled by asyncio, that would wait for the shielded poller.
            background.start_soon(poller.run)
            with poller.body:
                yield Boss(services)
        except anyio.get_cancelled_exc_class():
            raise
        except BaseException as raised:
            error = raised  # raised below, where the task group cannot wrap it
        finally:
            error = poller.crash_error or error
            await _close(services, error)
    if error is not None:
        if error is poller.crash_error:
            error.__suppress_context__ = True  # which is only the cancellation of the block
        raise error


async def _close(services: Services, cause: BaseException | None) -> None:
    crew = services.engine.crew
    deadline = monotonic() + crew.grace
    services.close()
    try:
        with anyio.move_on_after(crew.grace, shield=True):
            await poll_until(lambda: not crew.silent, crew.collect_answers, crew.transport)
    finally:
        # No shield stops asyncio's own cancellation, so the last resort is synchronous.
        crew.wait_for_answers(deadline)
        services.close_observers()
        if crew.silent:
            crew.give_up(services.running_jobs(), cause)
