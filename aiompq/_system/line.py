"""Lets any thread of a child, and any process forked from it, ask the parent and wait.

Each of them has a connection of its own. It opens that by sending the parent one end of a new
socket pair, over a socket that they all share.
"""

from __future__ import annotations

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any


class Line:
    """The child's end."""

    def __init__(self, end: socket.socket) -> None:
        # The program may have set a default time-out for sockets.
        end.setblocking(True)
        self._end = end
        self._connections: dict[tuple[int, int], Connection] = {}  # They are by process and thread.

    def ask(self, question: object) -> Any:
        asker = os.getpid(), threading.get_ident()
        # It is put back only after the answer, because an interruption leaves it out of step.
        connection = self._connections.pop(asker, None) or self._connect()
        try:
            connection.send(question)
            answer = connection.recv()
        except BaseException:
            connection.close()
            raise
        self._connections[asker] = connection
        return answer

    def _connect(self) -> Connection:
        own_end, far_end = socket.socketpair()
        with own_end, far_end:
            own_end.setblocking(True)
            far_end.setblocking(True)
            socket.send_fds(self._end, [b"\0"], [far_end.fileno()])
            return Connection(own_end.detach())


class Callers:
    """The parent's end. It yields each new connection, until the child and its forks have ended."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        self._end = end

    def __iter__(self) -> Iterator[Connection]:
        with self._end, suppress(OSError):
            while fds := socket.recv_fds(self._end, 1, 1)[1]:
                os.set_inheritable(fds[0], False)
                yield Connection(fds[0])
