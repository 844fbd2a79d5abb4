"""One descriptor that an event loop can wait on, for any number of sockets."""

from __future__ import annotations

import selectors
import socket
from typing import Any


class Doorbell:
    """It is readable while any of its sockets is. That takes Linux's epoll, or macOS's kqueue."""

    def __init__(self) -> None:
        self._selector: Any = selectors.DefaultSelector()

    def fileno(self) -> int:
        descriptor: int = self._selector.fileno()
        return descriptor

    def watch(self, end: socket.socket) -> None:
        self._selector.register(end, selectors.EVENT_READ)

    def forget(self, end: socket.socket) -> None:
        """Closing the socket is not enough, because a fork of this process may still have it."""
        self._selector.unregister(end)

    def close(self) -> None:
        self._selector.close()
