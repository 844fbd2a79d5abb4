"""One worker's process as its parent sees it: frames in and out, deaths, and fresh starts."""

from __future__ import annotations

import json
import math
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from time import monotonic
from typing import Any

from .._protocol import messages as m
from .._protocol.codec import decode, encode, first_kind
from .._transport.base import Frame
from .._worker.programs import end_programs_of
from .child import FRAMES_SIGNAL
from .pipe import Pipe
from .script import Definitions

# It leaves no name in `__main__`, which is to be filled with the script's.
_PROGRAM = (
    "(lambda sys, json: (lambda path, *rest: (sys.path.__setitem__(slice(None), path), __import__("
    "'aiompq._processes.child', fromlist=['']).main(*rest)))(*json.loads(sys.argv[1])))"
    "(__import__('sys'), __import__('json'))"
)
# With these, a child that loads MPI would take itself for its parent's rank.
_OF_LAUNCHERS = re.compile(r"PMIX?_|OMPI_(?!MCA|ALLOW)|PRTE_|HYDRA_|HYDI_|MPI_LOCAL|SLURM_STEP")
_SECONDS_BETWEEN_LOOKS = 0.05
_SECONDS_TO_WRITE_FRAMES = 0.05
_SECONDS_TO_EXIT = 2.0
_MOST_FRAMES = 12


class WorkerProcess:
    """Frames from the process are returned with the rank that they are for."""

    _process: subprocess.Popen[bytes]
    _exited: bool

    def __init__(self, rank: int, size: int, definitions: Definitions) -> None:
        self._rank, self._size, self._definitions = rank, size, definitions
        self.pipe: Pipe | None = None  # while the process lives
        self.news: deque[Frame] = deque()  # what is said in its name
        self._grace = 0.0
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
            if self.pipe is None:
                self._start()
        elif kind is m.Close or kind is m.Stop:
            self._answer = m.Closed() if kind is m.Close else m.Bye()
            if self.pipe is None:
                return self._say(self._answer)
            self._kill_at = monotonic() + 0.8 * self._grace  # before the boss gives up on the rank
        elif kind is m.KillProcess:
            if self.pipe is not None:
                self._process.send_signal(FRAMES_SIGNAL)
                self._kill_at = monotonic() + _SECONDS_TO_WRITE_FRAMES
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
            return frame
        if self.pipe.ended or self._exited:
            self._bury()
            return self.receive()
        if (now := monotonic()) > self._looked + _SECONDS_BETWEEN_LOOKS:
            # A process that the job has forked may keep the pipe open.
            self._looked, self._exited = now, self._process.poll() is not None
            if now > self._kill_at:
                self._process.kill()
        return None

    def close(self) -> None:
        if self.pipe is not None:
            self._bury()

    def _start(self) -> None:
        frames, line = socket.socketpair(), socket.socketpair()
        self._last_words = tempfile.TemporaryFile()  # noqa: SIM115
        self._had_started = self._exited = self._released = False
        fds = frames[1].fileno(), line[1].fileno(), self._last_words.fileno()
        main = vars(sys.modules["__main__"])
        script = {n: main[n] for n in ("__file__", "__package__") if n in main} | {"argv": sys.argv}
        details = sys.path, os.getpid(), self._rank, self._size, fds, script
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        command = [sys.executable, *flags, "-c", _PROGRAM, json.dumps(details, default=str)]
        env = {name: value for name, value in os.environ.items() if not _OF_LAUNCHERS.match(name)}
        with frames[0], line[0], frames[1], line[1]:
            try:
                # With no `preexec_fn`, this is a vfork and an exec: nothing runs in a copy of MPI.
                self._process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, pass_fds=fds, env=env
                )
            except (OSError, TypeError) as error:
                self._last_words.close()
                return self._say(m.ProcessDied(f"could not be run: {error}", False, False))
            self.pipe = Pipe(frames[0].dup())
            serving = self._definitions.serve, "aiompq-script", [Connection(line[0].detach())]
        threading.Thread(None, *serving, daemon=True).start()

    def _bury(self) -> None:
        assert self.pipe is not None
        self.pipe.close()
        self.pipe, self._kill_at = None, math.inf
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_EXIT)
        self._process.kill()
        status = self._process.wait()
        with self._last_words as file:
            file.seek(0)
            lines = file.read().decode(errors="replace").splitlines()
        if self._released:
            return
        end_programs_of(self._process.pid)
        self._say(
            self._answer or m.ProcessDied(_cause(status, lines), self._had_started, status < 0)
        )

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
