"""The coroutine that polls the transport, and the background tasks beside it."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import Any

import anyio
import anyio.abc
from anyio.lowlevel import checkpoint

from .._transport.base import Transport
from .engine import Engine
from .stopping import Stopping

# The longest that the poller keeps the loop while it has work, and while it only spins.
_WORK_SLICE = 400e-6
_SPIN_SLICE = 150e-6
# Event loops cannot sleep for less: asyncio rounds up to this, and uvloop rounds down to nothing.
_SHORTEST_NAP = 1e-3
_TICK_SECONDS = 50e-3
_DOZE_SECONDS = 100e-3


class Poller:
    def __init__(self, engine: Engine, stopping: Stopping) -> None:
        self._engine = engine
        self._stopping = stopping
        self.crash = stopping.crash
        self._tasks: anyio.abc.TaskGroup | None = None
        self._early: list[Callable[[], Awaitable[Any]]] = []
        # Shielded: a scope around the boss must not stop the poller before the boss has closed.
        self._scope = anyio.CancelScope(shield=True)
        self._timer: asyncio.TimerHandle | None = None
        self._on_asyncio = anyio.get_cancelled_exc_class() is asyncio.CancelledError
        self.polled = monotonic()
        self.tickers: list[Callable[[float], None]] = []
        self.on_lost: Callable[[], None] = lambda: None

    async def run(self) -> None:
        # When an exception ends asyncio's loop, it cancels every task, this one too. If that
        # showed, anyio would cancel the program's block again at each await of its clean-up.
        with self._scope, suppress(asyncio.CancelledError):
            async with anyio.create_task_group() as self._tasks:
                while self._early:
                    self.spawn(self._early.pop(0))
                await self._guard(self._poll)
                await self._guard(self._stopping.wind_down)
        self._stopping.abandon()

    def stop(self) -> None:
        self._scope.cancel()

    def spawn(self, task: Callable[[], Awaitable[Any]]) -> None:
        if self._tasks is None:
            self._early.append(task)
        elif self._engine.refusal is not None:
            raise self._engine.refusal()
        else:
            self._tasks.start_soon(self._guard, task)

    @property
    def starved(self) -> bool:
        """Whether a coroutine that need not wait should yield all the same."""
        return monotonic() - self.polled > _WORK_SLICE

    async def breathe(self) -> None:
        await checkpoint()
        self.polled = monotonic()

    async def _guard(self, task: Callable[[], Awaitable[Any]]) -> None:
        try:
            await task()
        except (anyio.get_cancelled_exc_class(), GeneratorExit):
            raise
        except BaseException as error:
            self.crash(error)

    async def _poll(self) -> None:
        engine, transport = self._engine, self._engine.crew.transport
        last_traffic = last_yield = next_tick = monotonic()
        while True:
            self._stopping.check_signals()
            if engine.stopping:
                return
            active = engine.pump()
            if transport.newly_lost:
                self.on_lost()
            self.polled = now = monotonic()
            if now > next_tick and not engine.stopping:
                next_tick = now + _TICK_SECONDS
                for ticker in self.tickers:
                    ticker(now)
            if active:
                last_traffic = now
                if now - last_yield < _WORK_SLICE:
                    continue
            elif not engine.woke:
                if pause := transport.pause(now, last_traffic):
                    # The first poll after a sleep may only have moved a message along.
                    if engine.pump():
                        last_traffic = now
                    else:
                        await self._nap(pause, now - last_traffic)
                        last_yield = monotonic()
                    continue
                moving = transport.last_moved() is not None
                transport.wait(0)
                if now - last_yield < (_WORK_SLICE if moving else _SPIN_SLICE):
                    continue
            engine.woke = False
            await checkpoint()
            last_yield = monotonic()

    async def _nap(self, pause: float, quiet: float) -> None:
        engine = self._engine
        if engine.dirty:
            return
        if quiet > _DOZE_SECONDS and engine.crew.transport.last_moved() is None:
            if quiet > 1 and not engine.scheduler.held:
                pause = _DOZE_SECONDS  # no worker has anything to say
            elif self._on_asyncio:
                self._peek_after(pause)
                pause = _DOZE_SECONDS
        with anyio.CancelScope() as nap:
            engine.on_wake = nap.cancel
            try:
                await anyio.sleep(max(pause, _SHORTEST_NAP))
            finally:
                engine.on_wake = None
                if self._timer is not None:
                    self._timer.cancel()
                    self._timer = None

    def _peek_after(self, pause: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(pause, self._peek, pause)

    def _peek(self, pause: float) -> None:
        """Poll during a nap. A timer takes half the processor time of a coroutine that wakes."""
        engine, transport = self._engine, self._engine.crew.transport
        if engine.dirty or engine.stopping:
            return
        try:
            engine.unread = transport.receive() or transport.receive()
        except Exception as error:
            return self.crash(error)
        if engine.unread or transport.newly_lost or transport.last_moved() is not None:
            engine.wake()
        else:
            self._peek_after(pause)


async def poll_until(
    done: Callable[[], bool], step: Callable[[], bool], transport: Transport
) -> None:
    """Polling for a boss that is closing, when the poller may already have been stopped."""
    last_traffic = monotonic()
    while not done():
        if step() or step():
            last_traffic = monotonic()
        if pause := transport.pause(monotonic(), last_traffic):
            await anyio.sleep(max(pause, _SHORTEST_NAP))
        else:
            transport.wait(0)
            await checkpoint()
