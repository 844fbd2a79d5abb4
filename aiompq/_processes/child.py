"""What a worker process runs: the usual actor, on a pipe to its parent."""

from __future__ import annotations

import select
import socket
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pickle import PickleBuffer
from typing import NoReturn

from .._protocol.messages import Redefined
from .._system import system
from .._transport.base import Frame, Transport
from .._worker.actor import Actor
from .._worker.core.feature import Handlers, WorkerFeature
from .._worker.seats import ProcessSeat
from .pipe import Pipe
from .script import BorrowedScript

_LONGEST_WAIT = 0.05


class ChildTransport(Transport):
    def __init__(self, pipe: Pipe, rank: int, size: int) -> None:
        super().__init__(rank, size)
        self._pipe = pipe

    def send(self, rank: int, body: bytes, buffers: Sequence[PickleBuffer]) -> None:
        self._pipe.send(Frame(rank, body, buffers))

    def receive(self) -> Frame | None:
        frame = self._pipe.receive()
        if self._pipe.ended:
            self.abort(1)  # The parent has gone.
        return frame

    def is_sending(self, rank: int | None = None) -> bool:
        """Frames for all ranks share the pipe, which the parent always reads."""
        return bool(self._pipe.unsent)

    def needs_polling_to_send(self, rank: int) -> bool:
        return bool(self._pipe.unsent)

    def pause(self, now: float, last_traffic: float) -> float:
        """It never spins, because `wait` ends as soon as something comes."""
        return _LONGEST_WAIT

    def wait(self, seconds: float) -> None:
        wait_on(self._pipe, seconds)

    def abort(self, status: int) -> NoReturn:
        system.process.exit_at_once(status)

    def close(self) -> None:
        self._pipe.close()


def wait_on(pipe: Pipe, seconds: float) -> None:
    if not pipe.unread:
        poll = system.children.poll()
        poll.register(pipe.socket, select.POLLIN | (select.POLLOUT if pipe.unsent else 0))
        poll.poll(1000 * seconds)


class _ScriptNews(WorkerFeature):
    def __init__(self, script: BorrowedScript) -> None:
        self._script = script

    def handlers(self) -> Handlers:
        return {Redefined: lambda message: self._script.refresh(message.names)}


def main(parent: socket.socket, line: Connection, rank: int, size: int) -> None:
    script = _ScriptNews(BorrowedScript(line))
    transport = ChildTransport(Pipe(parent), rank, size)
    Actor(transport, ProcessSeat(), [script]).serve()
    transport.close()
