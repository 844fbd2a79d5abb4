"""Opens a boss, and closes it in one orderly way however its block ends."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

import anyio

from .._options import Options
from .api import Boss
from .crew import Crew
from .interrupts import Interrupts
from .poller import poll_until
from .services import Services


@asynccontextmanager
async def supervise(crew: Crew, options: Options, interrupts: Interrupts) -> AsyncIterator[Boss]:
    services = Services(crew, options, interrupts)
    stopping = services.stopping
    error: BaseException | None = None
    services.open()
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


async def _close(services: Services, cause: BaseException | None, interrupts: Interrupts) -> None:
    crew, stopping = services.engine.crew, services.stopping
    deadline = monotonic() + crew.grace
    stopping.halt(describe=interrupts.received is not None or isinstance(cause, KeyboardInterrupt))
    services.close(cause)
    try:
        with anyio.move_on_after(crew.grace, shield=True):
            await poll_until(lambda: not crew.silent, stopping.listen, crew.transport)
    finally:
        # No shield stops asyncio's own cancellation, so the last resort is synchronous.
        crew.wait_for_answers(deadline)
        stopping.finish()
        services.close_observers()
        if crew.silent:
            crew.give_up(services.running_jobs(), cause)
