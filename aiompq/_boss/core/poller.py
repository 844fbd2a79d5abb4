"""The one reader of the transport. It passes each message to the engine or to a feature."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import Any, Protocol

import anyio
import anyio.abc

from ..._errors import DamagedFrame
from ..._protocol.codec import decode
from ..._protocol.messages import Message
from ..._system import system
from ..._transport.base import Frame
from .engine import Engine
from .feature import Feature
from .loop import WORK_SLICE

# While it only spins, the poller keeps the loop for no longer than this.
_SPIN_SLICE = 150e-6
# Event loops cannot sleep for less: asyncio rounds up to this, and uvloop rounds down to nothing.
_SHORTEST_NAP = 1e-3
_TICK_SECONDS = 50e-3
_DOZE_SECONDS = 100e-3
# After this long with no traffic and no job out, no worker has anything to say.
_SECONDS_TO_FALL_ASLEEP = 1.0


class Brake(Protocol):
    """The poller's view of the `RunStopper`, which is a feature and so unknown to the core."""

    def check_signals(self) -> None: ...
    def crash(self, error: BaseException) -> None: ...
    def poller_has_ended(self) -> None: ...


class Poller:
    def __init__(self, engine: Engine, features: Sequence[Feature], brake: Brake) -> None:
        self._engine = engine
        self._loop = engine.loop
        self._pool = engine.pool
        self._run = engine.run
        self._features = features
        self._brake = brake
        self._handlers = dict(engine.handlers())
        self._handlers_while_stopping: dict[type, Callable[[int, Any], None]] = {}
        self._handlers_for_the_written_off: dict[type, Callable[[int, Any], None]] = {}
        self._instructions: dict[type, Callable[[Any], None]] = {}
        for feature in features:
            self._instructions |= feature.instructions()
            self._handlers |= feature.handlers()
            self._handlers_while_stopping |= feature.handlers_while_stopping()
            self._handlers_for_the_written_off |= feature.handlers_for_the_written_off()
        # These are called for every frame, so the ones that do nothing are left out.
        self._before_planning = [
            feature.before_planning
            for feature in features
            if type(feature).before_planning is not Feature.before_planning
        ]
        # A scope around the boss must not stop the poller before the boss has closed.
        self._scope = anyio.CancelScope(shield=True)
        self._peeked: Frame | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._next_tick = system.clock.now()
        self._has_stopped_polling = anyio.Event()

    def polling(self) -> AbstractAsyncContextManager[None]:
        """The block has to end with `wait_for_the_workers`."""
        return self._loop.running_beside(self._poll_and_run_tasks, self._on_end)

    async def wait_for_the_workers(self) -> None:
        """Wait until each worker has answered the close, or the ladder has given up on it."""
        try:
            with anyio.CancelScope(shield=True):
                await self._has_stopped_polling.wait()
        finally:
            # No shield stops asyncio's own cancellation, so the last resort is synchronous.
            self._scope.cancel()
            self._pool.transport.wait_until(self._is_done, self._step_and_tick, self._tick_if_due)

    def step(self) -> bool:
        """Handle one frame and send what can be sent. Returns whether there was anything to do."""
        transport = self._pool.transport
        if frame := self._peeked or transport.receive():
            self._peeked = None
            if self._run.is_open:
                self._handle(frame.peer, decode(*frame))
            else:
                with suppress(DamagedFrame):
                    self._pool.overhear(frame.peer, decode(*frame), self._handlers_while_stopping)
        elif transport.newly_lost:
            self._handle_deaths()
        elif not self._loop.planning_due:
            return False
        if self._run.is_open:
            for prepare in self._before_planning:
                prepare()
            self._engine.dispatch(self._instructions)
        self._loop.note_planned()
        return True

    def _handle(self, rank: int, messages: list[Message]) -> None:
        engine = self._engine
        worker = engine.scheduler.workers.get(rank)
        if worker is None:
            return self._pool.overhear(rank, messages, self._handlers_for_the_written_off)
        for journal in engine.journals:
            journal.frame_began(rank)
        unhandled = iter(messages)
        for message in unhandled:
            handler = self._handlers.get(type(message))
            if handler is None:
                raise DamagedFrame(rank, f"a worker does not send {type(message).__name__}")
            handler(rank, message)
            if not self._run.is_open:
                for journal in engine.journals:
                    journal.frame_broke_off()
                return self._pool.overhear(rank, unhandled, self._handlers_while_stopping)
        for observer in engine.observers:
            if worker.held:
                observer.running(rank, worker.running)
            observer.frame_ended()
        for journal in engine.journals:
            journal.frame_ended()

    def _handle_deaths(self) -> None:
        for rank in self._pool.take_deaths():
            if self._run.is_open:
                for feature in self._features:
                    feature.worker_died(rank)

    def _tick_if_due(self, now: float) -> None:
        if now > self._next_tick:
            self._tick(now)

    def _tick(self, now: float) -> None:
        self._next_tick = now + _TICK_SECONDS
        for feature in self._features:
            if self._run.is_open:
                feature.tick(now)
            else:
                feature.tick_while_stopping(now)
        if self._run.is_open:
            for observer in self._engine.observers:
                observer.tick(now, self._engine.info())
            for journal in list(self._engine.journals):
                journal.tick()

    def _step_and_tick(self) -> bool:
        self._tick_if_due(system.clock.now())
        return self.step()

    def _is_done(self) -> bool:
        return self._run.block_has_ended and self._pool.roll_call.is_over

    async def _poll_and_run_tasks(self) -> None:
        # When an exception ends asyncio's loop, it cancels every task, this one too.
        with self._scope, suppress(asyncio.CancelledError):
            async with anyio.create_task_group() as tasks:
                await self._guard(partial(self._poll, tasks))
                # After a fault it has to go on once more, to hear the workers stop.
                await self._guard(partial(self._poll, tasks))
                self._has_stopped_polling.set()
                tasks.cancel_scope.cancel()

    def _on_end(self) -> None:
        self._has_stopped_polling.set()
        self._brake.poller_has_ended()

    async def _guard(self, task: Callable[[], Awaitable[Any]]) -> None:
        try:
            await task()
        except (anyio.get_cancelled_exc_class(), GeneratorExit):
            raise
        except BaseException as error:
            self._brake.crash(error)

    async def _poll(self, tasks: anyio.abc.TaskGroup) -> None:
        loop = self._loop
        transport = self._pool.transport
        last_traffic = last_yield = system.clock.now()
        while True:
            self._brake.check_signals()
            active = self.step()
            while loop.unstarted:
                tasks.start_soon(self._guard, loop.unstarted.popleft())
            now = system.clock.now()
            loop.note_polled(now)
            if now > self._next_tick:
                self._tick(now)
            if not self._run.is_open and self._is_done():
                return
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
                is_moving = transport.last_moved() is not None
                transport.wait(0)
                if now - last_yield < (WORK_SLICE if is_moving else _SPIN_SLICE):
                    continue
            await loop.let_others_run()
            last_yield = system.clock.now()

    async def _nap(self, pause: float, quiet: float) -> None:
        if quiet > _DOZE_SECONDS and self._pool.transport.last_moved() is None:
            expects_news = self._engine.scheduler.held or not self._run.is_open
            if quiet > _SECONDS_TO_FALL_ASLEEP and not expects_news:
                pause = _DOZE_SECONDS
            elif self._loop.on_asyncio:
                self._peek_after(pause)
                pause = _DOZE_SECONDS
        try:
            await self._loop.nap(max(pause, _SHORTEST_NAP), self._pool.transport.doorbell)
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
