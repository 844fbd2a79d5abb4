"""The one reader of the transport. It passes each message to the engine or to a feature."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import anyio
import anyio.abc
from anyio.lowlevel import checkpoint

from ..._errors import DamagedFrame
from ..._protocol.codec import decode
from ..._protocol.messages import Message
from ..._system import system
from ..._transport.base import Frame
from .engine import Engine
from .feature import Feature
from .loop import WORK_SLICE

# The longest that the poller keeps the loop while it only spins.
_SPIN_SLICE = 150e-6
# Event loops cannot sleep for less: asyncio rounds up to this, and uvloop rounds down to nothing.
_SHORTEST_NAP = 1e-3
_TICK_SECONDS = 50e-3
_DOZE_SECONDS = 100e-3


class Brake(Protocol):
    def check_signals(self) -> None: ...
    def crash(self, error: BaseException) -> None: ...
    def abandon(self) -> None: ...
    def tick_while_stopping(self) -> None: ...


class Poller:
    def __init__(self, engine: Engine, features: Sequence[Feature], brake: Brake) -> None:
        self._engine, self._loop, self._pool = engine, engine.loop, engine.pool
        self._features, self._brake = features, brake
        self._handlers = dict(engine.handlers())
        self._handlers_while_stopping: dict[type, Callable[[int, Any], None]] = {}
        self._instructions: dict[type, Callable[[Any], None]] = {}
        for feature in features:
            self._instructions |= feature.instructions()
            self._handlers |= feature.handlers()
            self._handlers_while_stopping |= feature.handlers_while_stopping()
        self._before_planning = [
            feature.before_planning
            for feature in features
            if type(feature).before_planning is not Feature.before_planning
        ]
        # Shielded: a scope around the boss must not stop the poller before the boss has closed.
        self._scope = anyio.CancelScope(shield=True)
        self._peeked: Frame | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._finished = anyio.Event()

    async def run(self) -> None:
        # When an exception ends asyncio's loop, it cancels every task, this one too. If that
        # showed, anyio would cancel the program's block again at each await of its clean-up.
        with self._scope, suppress(asyncio.CancelledError):
            async with anyio.create_task_group() as tasks:
                # After a fault, it goes on once more, to hear the workers stop.
                for _ in range(2):
                    await self._guard(lambda: self._poll(tasks))
                tasks.cancel_scope.cancel()
        self._finished.set()
        self._brake.abandon()

    async def finish(self, deadline: float) -> None:
        """Wait until the workers, which have been told to stop, have answered."""
        try:
            with anyio.move_on_after(deadline - system.clock.now(), shield=True):
                await self._finished.wait()
        finally:
            # No shield stops asyncio's own cancellation, so the last resort is synchronous.
            self._scope.cancel()
            self._pool.wait_for_answers(deadline, self.step)

    def step(self) -> bool:
        """Handle one frame and send what can be sent. Returns whether there was anything to do."""
        engine, loop, transport = self._engine, self._loop, self._pool.transport
        if frame := self._peeked or transport.receive():
            self._peeked = None
            if not engine.stopping:
                self._handle(frame.peer, decode(*frame))
            else:
                with suppress(DamagedFrame):
                    self._pool.overhear(frame.peer, decode(*frame), self._handlers_while_stopping)
        elif transport.newly_lost:
            for rank in self._pool.take_lost():
                for feature in () if engine.stopping else self._features:
                    feature.worker_died(rank)
        elif not loop.planning_due:
            return False
        if not engine.stopping:
            for prepare in self._before_planning:
                prepare()
            engine.dispatch(self._instructions)
        loop.planning_due = False
        return True

    def _handle(self, rank: int, messages: list[Message]) -> None:
        engine = self._engine
        if (worker := engine.scheduler.workers.get(rank)) is None:
            return  # it has been written off
        for observer in engine.observers:
            observer.frame_began(rank)
        for message in (rest := iter(messages)):
            handler = self._handlers.get(type(message))
            if handler is None:
                raise DamagedFrame(rank, f"a worker does not send {type(message).__name__}")
            handler(rank, message)
            if engine.stopping:
                return self._pool.overhear(rank, rest, self._handlers_while_stopping)
        for observer in engine.observers:
            if worker.held:
                observer.running(rank, worker.running)
            observer.frame_ended()

    def _tick(self, now: float) -> None:
        engine = self._engine
        for feature in () if engine.stopping else self._features:
            feature.tick(now)
        for observer in () if engine.stopping else engine.observers:
            observer.tick(now, engine.info())
        if engine.stopping:
            self._brake.tick_while_stopping()

    async def _guard(self, task: Callable[[], Awaitable[Any]]) -> None:
        try:
            await task()
        except (anyio.get_cancelled_exc_class(), GeneratorExit):
            raise
        except BaseException as error:
            self._brake.crash(error)

    async def _poll(self, tasks: anyio.abc.TaskGroup) -> None:
        engine, loop, transport = self._engine, self._loop, self._pool.transport
        last_traffic = last_yield = next_tick = system.clock.now()
        while True:
            self._brake.check_signals()
            active = self.step()
            while loop.unstarted:
                tasks.start_soon(self._guard, loop.unstarted.pop(0))
            if engine.closed and not self._pool.silent:
                return
            loop.polled = now = system.clock.now()
            if now > next_tick:
                next_tick = now + _TICK_SECONDS
                self._tick(now)
            if active:
                last_traffic = now
                if now - last_yield < WORK_SLICE:
                    continue
            elif not loop.task_ready:
                if pause := transport.pause(now, last_traffic):
                    # The first poll after a sleep may only have moved a message along.
                    if self.step():
                        last_traffic = now
                    elif not loop.planning_due:
                        await self._nap(pause, now - last_traffic)
                        last_yield = system.clock.now()
                    continue
                moving = transport.last_moved() is not None
                transport.wait(0)
                if now - last_yield < (WORK_SLICE if moving else _SPIN_SLICE):
                    continue
            loop.task_ready = False
            await checkpoint()
            last_yield = system.clock.now()

    async def _nap(self, pause: float, quiet: float) -> None:
        engine = self._engine
        if quiet > _DOZE_SECONDS and self._pool.transport.last_moved() is None:
            if quiet > 1 and not (engine.scheduler.held or engine.stopping):
                pause = _DOZE_SECONDS  # no worker has anything to say
            elif self._loop.on_asyncio:
                self._peek_after(pause)
                pause = _DOZE_SECONDS
        try:
            await self._loop.nap(max(pause, _SHORTEST_NAP))
        finally:
            if self._timer is not None:
                self._timer.cancel()

    def _peek_after(self, pause: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(pause, self._peek, pause)

    def _peek(self, pause: float) -> None:
        """Poll during a nap. A timer takes half the processor time of a coroutine that wakes."""
        transport = self._pool.transport
        try:
            self._peeked = self._peeked or transport.receive() or transport.receive()
        except Exception as error:
            return self._brake.crash(error)
        if self._peeked or transport.newly_lost or transport.last_moved() is not None:
            self._loop.wake_poller()
        else:
            self._peek_after(pause)
