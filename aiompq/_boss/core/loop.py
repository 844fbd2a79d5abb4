"""What the boss's synchronous code needs of the event loop that it runs in."""

from __future__ import annotations

import asyncio
import inspect
import sys
import types
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Generator
from contextlib import asynccontextmanager, suppress
from contextvars import copy_context
from typing import Any, Protocol

import anyio
from anyio.lowlevel import checkpoint

from ..._system import system
from ..._system.doorbell import Doorbell

# The library keeps the event loop for no longer than this at a time.
WORK_SLICE = 400e-6


class OneTimeEvent(Protocol):
    def set(self) -> None: ...
    def wait(self) -> Awaitable[Any]: ...


class _FutureEvent(asyncio.Future[None]):
    """It is for one waiter. It costs a fraction of anyio's event, which counts with many calls."""

    def set(self) -> None:
        if not self.done():
            self.set_result(None)

    def wait(self) -> Awaitable[None]:
        return self


class BossLoop:
    def __init__(self) -> None:
        # An asyncio loop may be running beneath trio, in guest mode or in a notebook.
        self.on_asyncio = anyio.get_cancelled_exc_class() is asyncio.CancelledError
        self.new_event: Callable[[], OneTimeEvent] = (
            _FutureEvent if self.on_asyncio else anyio.Event
        )
        self.has_poller = True
        self.unstarted: deque[Callable[[], Awaitable[Any]]] = deque()
        self.planning_due = False  # The scheduler has changed since the poller last planned.
        self.task_ready = False  # A coroutine has been woken, so the poller should let it run.
        self._polled_at = system.clock.now()
        self._nap: anyio.CancelScope | None = None

    # For everybody

    def spawn(self, task: Callable[[], Awaitable[Any]]) -> None:
        """Have the poller start a task, which ends with the boss at the latest."""
        self.unstarted.append(task)
        self.note_woken_task()
        self.wake_poller()

    def note_woken_task(self) -> None:
        self.task_ready = True

    def wake_poller(self) -> None:
        self.planning_due = True
        if self._nap is not None:
            self._nap.cancel()
            self._nap = None

    @property
    def starved(self) -> bool:
        """Whether a coroutine that need not wait should yield all the same."""
        return system.clock.now() - self._polled_at > WORK_SLICE

    async def breathe(self) -> None:
        await checkpoint()
        self._polled_at = system.clock.now()

    async def take_a_turn(self) -> None:
        """Every task that is ready runs once meanwhile, and the poller does not spin."""
        self.task_ready = True
        await (asyncio.sleep(0) if self.on_asyncio else checkpoint())

    def current_task(self) -> object:
        if self.on_asyncio:
            return asyncio.current_task()
        # A callback runs outside any task.
        with suppress(RuntimeError):
            return sys.modules["trio"].lowlevel.current_task()
        return None

    @asynccontextmanager
    async def task_group(self) -> AsyncIterator[Callable[[Callable[[], Any]], object]]:
        """asyncio's own cancels each task once, so that its clean-up may await. anyio's repeats."""
        if self.on_asyncio:
            async with asyncio.TaskGroup() as native:
                yield lambda task: native.create_task(task())
        else:
            async with anyio.create_task_group() as tasks:
                yield tasks.start_soon

    # For the poller

    @asynccontextmanager
    async def running_beside(
        self, poll: Callable[[], Coroutine[Any, Any, None]], on_end: Callable[[], None]
    ) -> AsyncIterator[None]:
        """`poll` has to end by itself after the block. `on_end` is called even if it never began.

        On asyncio the block has no cancel scope, so it may end in another task than it began in,
        as it does across the cells of a notebook.
        """

        def end(*_: object) -> None:
            self.has_poller = False
            on_end()

        async def poll_and_end() -> None:
            try:
                await poll()
            finally:
                end()

        if not self.on_asyncio:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(poll_and_end)
                yield
            return
        task = asyncio.create_task(poll())
        task.add_done_callback(end)
        try:
            yield
        finally:
            with anyio.CancelScope(shield=True):
                # Awaiting the task itself would hand it this task's cancellation, and lose that.
                await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    def note_planned(self) -> None:
        self.planning_due = False

    def note_polled(self, now: float) -> None:
        self._polled_at = now

    async def let_others_run(self) -> None:
        self.task_ready = False
        await checkpoint()

    async def nap(self, seconds: float, doorbell: Doorbell | None) -> None:
        """It is the poller's sleep, which `wake_poller` or the doorbell ends."""
        with anyio.CancelScope() as self._nap:
            if doorbell is None:
                await anyio.sleep(seconds)
            else:
                self._nap.deadline = anyio.current_time() + seconds
                await anyio.wait_readable(doorbell.fileno())
        self._nap = None


@types.coroutine
def in_own_context(fn: Callable[[Any], Any], value: object) -> Generator[Any, Any, None]:
    """Await `fn(value)` with a copy of the context variables, as a task of its own would have."""
    run = copy_context().run
    outcome = run(fn, value)
    if outcome is None or not inspect.isawaitable(outcome):
        return
    steps: Any = outcome.__await__() if hasattr(outcome, "__await__") else outcome
    resume = steps.send
    argument = None
    while True:
        try:
            request = run(resume, argument)
        except StopIteration:
            return
        try:
            argument = yield request
            resume = steps.send
        except BaseException as error:
            argument = error
            resume = steps.throw
