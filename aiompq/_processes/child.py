"""What a worker process runs: the usual actor, on a pipe to its parent."""

from __future__ import annotations

import signal
import socket
from collections.abc import Sequence
from typing import NoReturn

from .._options import Options
from .._protocol.messages import Open
from .._system import system
from .._system.line import Line
from .._transport.base import Frame, Transport
from .._worker.actor import Actor
from .._worker.core.feature import WorkerFeature
from .._worker.seats import ChildSeat
from .pipe import Pipe
from .script.borrowed import BorrowedScript

_LONGEST_WAIT = 0.05


class ChildTransport(Transport):
    def __init__(self, pipe: Pipe, rank: int, size: int) -> None:
        super().__init__(rank, size)
        self._pipe = pipe

    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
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
        self._pipe.wait(seconds)

    def abort(self, status: int) -> NoReturn:
        system.process.exit_at_once(status)

    def close(self) -> None:
        self._pipe.close()


class _Lifetime(WorkerFeature):
    def __init__(self) -> None:
        self.grace = Options().grace

    def opened(self, settings: Open) -> None:
        self.grace = settings.grace
        # Only now does the child know what a Ctrl-C means.
        system.signals.let_in(signal.SIGINT)


def main(
    rank: int,
    size: int,
    has_run_the_script: bool,
    parent: socket.socket,
    line: Line,
    bequest: bytes,
) -> float:
    """Returns how long the process may wait for what its jobs have left running."""
    script = BorrowedScript(line, has_run_the_script)
    if bequest:
        from .heirlooms import inherit

        inherit(bequest, line)
    lifetime = _Lifetime()
    transport = ChildTransport(Pipe(parent), rank, size)
    Actor(transport, ChildSeat(), [script, lifetime]).serve()
    transport.close()
    return lifetime.grace
