"""A worker's end of the transport: messages out, and messages in to their handlers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ..._protocol.codec import decode, encode
from ..._protocol.messages import BOSS, Message
from ..._system import system
from ..._transport.base import Frame, Transport
from ..._transport.framing import INLINE_BYTES
from .feature import Handlers


class Link:
    def __init__(self, transport: Transport, watch: Callable[[float], None]) -> None:
        """`watch` is called with the time before each sleep."""
        self.transport = transport
        # It guards all of a worker's state. The job's thread holds it except while a job runs.
        self.lock = system.threads.lock()
        self._handlers: dict[type, Callable[[Any], None]] = {}
        self.watch = watch

    def add_handlers(self, handlers: Handlers) -> None:
        self._handlers |= handlers

    def use(self, transport: Transport) -> None:
        """A message's handler may call this, in the middle of a wait."""
        self.transport = transport

    def send(self, rank: int, messages: Iterable[Message]) -> None:
        self.transport.send(rank, *encode(messages))

    def poll(self) -> None:
        """Handle what has arrived."""
        while self._take_frame():
            pass

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not self._wait_on_one_transport(condition):
            pass

    def _wait_on_one_transport(self, condition: Callable[[], object]) -> bool:
        """Returns False if another transport has been put in its place meanwhile."""
        transport = self.transport

        def is_over() -> object:
            return condition() or self.transport is not transport

        transport.wait_until(is_over, self._take_frame, self.watch)
        return self.transport is transport

    def _take_frame(self) -> bool:
        frame = self.transport.receive()
        if frame is None:
            return False
        self._handle(frame)
        # A large frame may have held up others for long, and one of them may withdraw its job.
        if frame.buffers or len(frame.body) > INLINE_BYTES:
            while frame := self.transport.receive():
                self._handle(frame)
        return True

    def _handle(self, frame: Frame) -> None:
        for message in decode(*frame):
            self._handlers[type(message)](message)

    def hand_off(self) -> None:
        """It waits for less than `finish_sending`, as Open MPI completes no unread send."""
        if self.transport.needs_polling_to_send(BOSS):
            self.wait_until(lambda: not self.transport.needs_polling_to_send(BOSS))

    def finish_sending(self) -> None:
        """Wait until all has left for the boss: the job may change its buffers, or hold the GIL.

        What goes to other workers is a copy, and one of them may be too stuck to take it.
        """
        if self.transport.is_sending(BOSS):
            self.wait_until(lambda: not self.transport.is_sending(BOSS))

    def finish_sending_to_workers(self, patience: float) -> None:
        """Wait for those sends too, until none of them has moved for `patience` seconds."""
        began = system.clock.now()

        def is_stalled() -> bool:
            return system.clock.now() > max(began, self.transport.last_moved() or 0) + patience

        self.wait_until(lambda: not self.transport.is_sending() or is_stalled())
