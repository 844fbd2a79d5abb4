"""A worker's end of the transport: messages out, and messages in to their handlers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from .._protocol.codec import decode, encode
from .._protocol.messages import BOSS, Message
from .._system import system
from .._transport.base import Transport


class Link:
    def __init__(self, transport: Transport, watch: Callable[[float], None]) -> None:
        """`watch` is called with the time before each sleep."""
        self.transport = transport
        # Guards all of a worker's state. The job's thread holds it except while the job runs.
        self.lock = system.threads.lock()
        self.handlers: dict[type, Callable[[Any], None]] = {}
        self.watch = watch

    def send(self, rank: int, messages: Iterable[Message]) -> None:
        self.transport.send(rank, *encode(messages))

    def poll(self) -> None:
        """Handle what has arrived."""
        while self._take_frame():
            pass

    def wait_until(self, condition: Callable[[], object]) -> None:
        transport = None
        while self.transport is not transport:  # a message may put another in its place
            transport = self.transport
            transport.wait_until(
                lambda: condition() or self.transport is not transport,  # noqa: B023
                self._take_frame,
                self.watch,
            )

    def _take_frame(self) -> bool:
        frame = self.transport.receive()
        if frame is None:
            return False
        for message in decode(*frame):
            self.handlers[type(message)](message)
        return True

    def hand_off(self) -> None:
        """Less than `drain`: Open MPI completes even a small send only once it has been read."""
        if self.transport.needs_polling_to_send(BOSS):
            self.wait_until(lambda: not self.transport.needs_polling_to_send(BOSS))

    def drain(self) -> None:
        """Wait until all has left for the boss: the job may change its buffers, or hold the GIL.

        What goes to other workers is a copy, and one of them may be too stuck to take it.
        """
        if self.transport.is_sending(BOSS):
            self.wait_until(lambda: not self.transport.is_sending(BOSS))

    def drain_to_workers(self, patience: float) -> None:
        """Wait for those sends too, until none of them has moved for `patience` seconds."""
        began = system.clock.now()

        def is_stalled() -> bool:
            return system.clock.now() > max(began, self.transport.last_moved() or 0) + patience

        self.wait_until(lambda: not self.transport.is_sending() or is_stalled())
