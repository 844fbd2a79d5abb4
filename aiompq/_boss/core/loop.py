"""What the boss's synchronous code needs of the event loop that it runs in."""

from __future__ import annotations

import asyncio
import inspect
import sys
import types
from collections.abc import AsyncIterator, Awaitable, Callable, Generator
from contextlib import asynccontextmanager, suppress
from contextvars import copy_context
from typing import Any, Protocol

import anyio
from anyio.lowlevel import checkpoint

from ..._system import system

# The longest that the library keeps the event loop at a time.
WORK_SLICE = 400e-6


class OneTimeEvent(Protocol):
    def set(self) -> None: ...
    def wait(self) -> Awaitable[Any]: ...


class _FutureEvent(asyncio.Future[None]):
    """For one waiter. It costs a fraction of anyio's event, which counts with many calls."""

    def set(self) -> None:
        if not self.done():
            self.set_result(None)

    def wait(self) -> Awaitable[None]:
        return self


class BossLoop:
    def __init__(self) -> None:
        self.unstarted: list[Callable[[], Awaitable[Any]]] = []
        self.on_asyncio = asyncio._get_running_loop() is not None
        self.new_event: Callable[[], OneTimeEvent] = (
            _FutureEvent if self.on_asyncio else anyio.Event
        )
        self.planning_due = False  # the scheduler has changed since the poller last planned
        self.task_ready = False  # a coroutine has been woken, so the poller should let it run
        self.polled = system.clock.now()
        self._nap: anyio.CancelScope | None = None

    def spawn(self, task: Callable[[], Awaitable[Any]]) -> None:
        """Have the poller start a task, which ends with the boss at the latest."""
        self.unstarted.append(task)
        self.task_ready = True
        self.wake_poller()

    def note_woken_task(self) -> None:
        self.task_ready = True

    def wake_poller(self) -> None:
        self.planning_due = True
        if self._nap is not None:
            self._nap.cancel()
            self._nap = None

    async def nap(self, seconds: float) -> None:
        """The poller's sleep, which `wake_poller` ends."""
        with anyio.CancelScope() as self._nap:
            await anyio.sleep(seconds)
        self._nap = None

    @asynccontextmanager
    async def task_group(self) -> AsyncIterator[Callable[[Callable[[], Any]], object]]:
        """asyncio's own cancels each task once, so that its clean-up may await. anyio's repeats."""
        if self.on_asyncio:
            async with asyncio.TaskGroup() as native:
                yield lambda task: native.create_task(task())
        else:
            async with anyio.create_task_group() as tasks:
                yield tasks.start_soon

    def current_task(self) -> object:
        if self.on_asyncio:
            return asyncio.current_task()
        with suppress(RuntimeError):  # in a callback, outside any task
            return sys.modules["trio"].lowlevel.current_task()
        return None

    @property
    def starved(self) -> bool:
        """Whether a coroutine that need not wait should yield all the same."""
        return system.clock.now() - self.polled > WORK_SLICE

    async def breathe(self) -> None:
        await checkpoint()
        self.polled = system.clock.now()


@types.coroutine
def in_own_context(fn: Callable[[Any], Any], value: object) -> Generator[Any, Any, None]:
    """Await `fn(value)` with a copy of the context variables, as a task of its own would have."""
    run = copy_context().run
    if (outcome := run(fn, value)) is None or not inspect.isawaitable(outcome):
        return
    steps: Any = outcome.__await__() if hasattr(outcome, "__await__") else outcome
    resume, argument = steps.send, None
    while True:
        try:
            request = run(resume, argument)
        except StopIteration:
            return
        try:
            resume, argument = steps.send, (yield request)
        except BaseException as error:
            resume, argument = steps.throw, error
