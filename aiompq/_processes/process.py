"""One worker's process as its parent sees it: frames in and out, deaths, and fresh starts."""

from __future__ import annotations

import math
import os
import signal
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._protocol import messages as m
from .._protocol.codec import decode, encode, first_kind
from .._system import system
from .._system.children import Child
from .._transport.base import Frame
from . import child
from .pipe import Pipe
from .script import Definitions

_SECONDS_BETWEEN_LOOKS = 0.05
_SECONDS_TO_WRITE_FRAMES = 0.05
_SECONDS_TO_EXIT = 2.0
_MOST_FRAMES = 12


class WorkerProcess:
    """Frames from the process are returned with the rank that they are for."""

    _process: Child
    _exited: bool

    def __init__(self, rank: int, size: int, definitions: Definitions) -> None:
        self._rank, self._size, self._definitions = rank, size, definitions
        self.pipe: Pipe | None = None  # while the process lives
        self.news: deque[Frame] = deque()  # what is said in its name
        self._grace = 0.0
        self._has_a_boss = False  # It has one from `StartProcess` until it has answered `Close`.
        self._answer: m.Closed | m.Bye | None = None  # that the boss is waiting for
        self._kill_at = math.inf
        self._looked = 0.0

    def send(self, sender: int, body: bytes | memoryview, buffers: Sequence[Any]) -> None:
        kind = first_kind(body)
        if kind is m.StartProcess:
            (order,) = decode(sender, body, buffers)
            assert isinstance(order, m.StartProcess)
            self._grace = next(s.grace for s in order.settings if isinstance(s, m.Open))
            body, buffers = encode(order.settings)
            self._has_a_boss = True
            if self.pipe is None:
                self._start()
        elif kind is m.Close or kind is m.Stop:
            self._answer = m.Closed() if kind is m.Close else m.Bye()
            if self.pipe is None:
                return self._say(self._answer)
            # The process has to be gone before the boss gives up on its rank.
            self._kill_at = system.clock.now() + 0.8 * self._grace
        elif kind is m.KillProcess:
            if self.pipe is not None:
                self._process.ask_for_frames()
                self._kill_at = system.clock.now() + _SECONDS_TO_WRITE_FRAMES
            return
        if self.pipe is not None:
            self.pipe.send(sender, body, buffers)

    def receive(self) -> Frame | None:
        if self.news:
            return self.news.popleft()
        if self.pipe is None:
            return None
        if frame := self.pipe.receive():
            kind = first_kind(frame[1])
            if kind is m.Hello:  # the boss has greeted this rank already
                self._had_started = True
                return self.receive()
            if kind is m.Closed or kind is m.Bye:
                self._answer, self._kill_at, self._released = None, math.inf, kind is m.Bye
                self._has_a_boss = False
            return frame
        if self.pipe.ended or self._exited:
            self._bury()
            return self.receive()
        if (now := system.clock.now()) > self._looked + _SECONDS_BETWEEN_LOOKS:
            # A process that the job has forked may keep the pipe open.
            self._looked, self._exited = now, self._process.has_exited()
            if now > self._kill_at:
                self._process.kill()
        return None

    def close(self) -> None:
        if self.pipe is not None:
            self._bury()

    def _start(self) -> None:
        self._had_started = self._exited = self._released = False
        try:
            self._process = system.children.start(child.main, self._rank, self._size)
        except (OSError, TypeError) as error:
            return self._say(m.ProcessDied(f"could not be run: {error}", False, False))
        self.pipe = Pipe(self._process.socket)
        system.threads.start(partial(self._definitions.serve, self._process.line), "aiompq-script")

    def _bury(self) -> None:
        assert self.pipe is not None
        self.pipe.close()
        self.pipe, self._kill_at = None, math.inf
        status, lines = self._process.reap(_SECONDS_TO_EXIT)
        if self._released:
            return
        system.programs.end_those_of(self._process.pid)
        if self._answer is not None:
            self._say(self._answer)
        elif self._has_a_boss:
            # The next boss would take an earlier death for that of the process which it starts.
            self._say(m.ProcessDied(_cause(status, lines), self._had_started, status < 0))

    def _say(self, message: m.Message) -> None:
        self._answer = None
        self.news.append((m.BOSS, *encode([message])))


def _cause(status: int, last_words: list[str]) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = next((s.name for s in signal.Signals if s == -status), f"signal {-status}")
    frames = [line for line in last_words if line.startswith("  File")]
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frames = [line for line in frames if ours not in line and '"<string>", line 1' not in line]
    if frames:
        return "\n".join([f"was ended by {name}, here (innermost first):", *frames[:_MOST_FRAMES]])
    return f"was ended by {name}" + ", perhaps for lack of memory" * (name == "SIGKILL")
