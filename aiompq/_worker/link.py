"""A worker's end of the transport: messages out, and messages in to their handlers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from .._protocol.codec import decode, encode
from .._protocol.messages import Message
from .._transport.base import Transport

_MOST_UNSENT = 8


class Link:
    def __init__(self, transport: Transport, watch: Callable[[float], None]) -> None:
        """`watch` is called with the time after each poll that finds nothing more."""
        self.transport = transport
        # Guards all of a worker's state. The job's thread holds it except while the job runs.
        self.lock = threading.Lock()
        self.handlers: dict[type, Callable[[Any], None]] = {}
        self.watch = watch

    def send(self, rank: int, messages: Iterable[Message]) -> None:
        self.transport.send(rank, *encode(messages))

    def poll(self) -> bool:
        """Handle what has arrived. Returns whether anything had."""
        arrived = False
        while frame := self.transport.receive():
            arrived = True
            for message in decode(*frame):
                self.handlers[type(message)](message)
        return arrived

    def wait_until(self, condition: Callable[[], object]) -> None:
        transport = self.transport
        last_traffic = monotonic()
        while not condition():
            # The first poll after a sleep may only move the message along.
            if self.poll() or self.poll():
                last_traffic = monotonic()
            elif not condition():
                now = monotonic()
                self.watch(now)
                transport.wait(transport.pause(now, last_traffic))

    def drain(self) -> None:
        self.wait_until(lambda: not self.transport.unsent)

    def settle(self) -> None:
        """Wait for the sends that must not be left to the helper thread.

        A large one reads the job's own buffers, which the job is about to change.
        """
        transport = self.transport
        if (unsent := transport.unsent) and (
            unsent > _MOST_UNSENT or not transport.any_thread or transport.last_moved() is not None
        ):
            self.drain()
