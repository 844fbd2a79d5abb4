"""What a worker process runs: the usual actor, on a pipe to its parent."""

from __future__ import annotations

import ctypes
import faulthandler
import os
import select
import signal
import socket
import sys
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pickle import PickleBuffer
from typing import Any, NoReturn

from .._output import write_whole_lines
from .._protocol.messages import Redefined
from .._transport.base import Frame, Transport
from .._worker.actor import Actor
from .pipe import Pipe
from .script import BorrowedScript

# Makes a child write down its Python frames, even while C code holds the GIL.
FRAMES_SIGNAL = signal.SIGVTALRM
_PR_SET_PDEATHSIG = 1
_LONGEST_WAIT = 0.05


class ChildTransport(Transport):
    def __init__(self, pipe: Pipe, rank: int, size: int) -> None:
        self.rank, self.size, self.newly_lost = rank, size, []
        self._pipe = pipe

    def send(self, rank: int, body: bytes, buffers: Sequence[PickleBuffer]) -> None:
        self._pipe.send(rank, body, buffers)

    def receive(self) -> Frame | None:
        frame = self._pipe.receive()
        if self._pipe.ended:
            self.abort(1)  # the parent has gone
        return frame

    @property
    def sending(self) -> bool:
        return bool(self._pipe.unsent)

    holding_back = sending

    def pause(self, now: float, last_traffic: float) -> float:
        return _LONGEST_WAIT  # it never spins, because `wait` ends as soon as something comes

    def wait(self, seconds: float) -> None:
        wait_on(self._pipe, seconds)

    def abort(self, status: int) -> NoReturn:
        os._exit(status)

    def close(self) -> None:
        self._pipe.close()


def wait_on(pipe: Pipe, seconds: float) -> None:
    if not pipe.unread:
        poll = select.poll()
        poll.register(pipe.socket, select.POLLIN | (select.POLLOUT if pipe.unsent else 0))
        poll.poll(1000 * seconds)


def main(parent: int, rank: int, size: int, fds: Sequence[int], script: dict[str, Any]) -> None:
    if sys.platform == "linux":  # elsewhere, only the end of the pipe tells
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    for fd in fds:
        os.set_inheritable(fd, False)
    frames, line, last_words = fds
    faulthandler.enable(last_words, all_threads=False)
    faulthandler.register(FRAMES_SIGNAL, last_words, all_threads=False)
    write_whole_lines()
    sys.argv = script.pop("argv")
    vars(sys.modules["__main__"]).update(script)
    borrowed = BorrowedScript(Connection(line))
    transport = ChildTransport(Pipe(socket.socket(fileno=frames)), rank, size)
    actor = Actor(transport, owns_process=True)
    actor.link.handlers[Redefined] = lambda message: borrowed.refresh(message.names)
    actor.serve()
    transport.close()
