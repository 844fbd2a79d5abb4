"""Lets any thread of a child, and any process forked from it, ask the parent and wait.

Each of them has a connection of its own. It opens that by sending the parent one end of a new
socket pair, over a socket that they all share.
"""

from __future__ import annotations

import os
import pickle
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


class Connection:
    """It carries pickles. That of `multiprocessing` would cost each child a dozen imports."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        self._socket = end
        self._reader = end.makefile("rb")

    def send(self, value: object) -> None:
        self._socket.sendall(pickle.dumps(value, 5))

    def receive(self) -> Any:
        """Raises `EOFError`, `OSError` or `UnpicklingError` if the other end has gone."""
        return pickle.load(self._reader)

    def close(self) -> None:
        self._reader.close()
        self._socket.close()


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
            answer = connection.receive()
        except BaseException:
            connection.close()
            raise
        self._connections[asker] = connection
        return answer

    def _connect(self) -> Connection:
        own_end, far_end = socket.socketpair()
        with far_end:
            socket.send_fds(self._end, [b"\0"], [far_end.fileno()])
        return Connection(own_end)


class Callers:
    """The parent's end. It yields each new connection, until the child and its forks have ended."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        self._end = end

    def __iter__(self) -> Iterator[Connection]:
        with self._end, suppress(OSError):
            while fds := socket.recv_fds(self._end, 1, 1)[1]:
                os.set_inheritable(fds[0], False)
                yield Connection(socket.socket(fileno=fds[0]))
