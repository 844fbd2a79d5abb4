"""Starts new Pythons that run one function of this library, and that die with their parent."""

from __future__ import annotations

import ctypes
import faulthandler
import importlib
import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import IO, Any, NamedTuple

from .output import Output

# It leaves no name in `__main__`, which is to be filled with the script's.
_PROGRAM = (
    "(lambda sys, json: (lambda path, *rest: (sys.path.__setitem__(slice(None), path), __import__("
    "'aiompq._system.children', fromlist=['']).run_in_child(*rest)))(*json.loads(sys.argv[1])))"
    "(__import__('sys'), __import__('json'))"
)
# With these, a child that loads MPI would take itself for its parent's rank.
_OF_LAUNCHERS = re.compile(r"PMIX?_|OMPI_(?!MCA|ALLOW)|PRTE_|HYDRA_|HYDI_|MPI_LOCAL|SLURM_STEP")
# This makes a child write down its Python frames, even while C code holds the GIL.
_FRAMES_SIGNAL = signal.SIGVTALRM
_PR_SET_PDEATHSIG = 1


class Ending(NamedTuple):
    status: int  # It is negative for a signal.
    last_words: list[str]  # These are the lines that Python's fault handler has written.


class Child:
    """The parent's side. `socket` and `line` are two separate connections to the child."""

    def __init__(
        self,
        process: subprocess.Popen[bytes],
        own_socket: socket.socket,
        line: Connection,
        last_words: IO[bytes],
    ) -> None:
        self.pid = process.pid
        self.socket = own_socket
        self.line = line
        self._process = process
        self._last_words = last_words

    def has_exited(self) -> bool:
        return self._process.poll() is not None

    def ask_for_frames(self) -> None:
        self._process.send_signal(_FRAMES_SIGNAL)

    def kill(self) -> None:
        self._process.kill()

    def reap(self, patience: float) -> Ending:
        """Wait this many seconds at most for it to exit, and then kill it."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        self._process.kill()
        status = self._process.wait()
        with self._last_words as file:
            file.seek(0)
            return Ending(status, file.read().decode(errors="replace").splitlines())


class Children:
    def __init__(self) -> None:
        self.poll: Callable[[], select.poll] = select.poll  # It waits on their sockets.

    def start(self, main: Callable[..., None], *args: int) -> Child:
        """The child calls `main(socket, line, *args)`. Raises `OSError` or `TypeError`."""
        own_socket, far_socket = socket.socketpair()
        own_line, far_line = socket.socketpair()
        last_words = tempfile.TemporaryFile()  # noqa: SIM115
        fds = far_socket.fileno(), far_line.fileno(), last_words.fileno()
        script = vars(sys.modules["__main__"])
        origin = {name: script[name] for name in ("__file__", "__package__") if name in script}
        call = main.__module__, main.__name__, args
        details = sys.path, os.getpid(), fds, sys.argv, origin, call
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        command = [sys.executable, *flags, "-c", _PROGRAM, json.dumps(details, default=str)]
        env = {name: value for name, value in os.environ.items() if not _OF_LAUNCHERS.match(name)}
        with own_socket, own_line, far_socket, far_line:
            try:
                # With no `preexec_fn`, this is a vfork and an exec: nothing runs in a copy of MPI.
                process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=fds, env=env)
            except BaseException:
                last_words.close()
                raise
            return Child(process, own_socket.dup(), Connection(own_line.detach()), last_words)


def run_in_child(
    parent: int,
    fds: Sequence[int],
    argv: list[str],
    origin: dict[str, Any],
    call: tuple[str, str, Sequence[int]],
) -> None:
    if sys.platform == "linux":  # Elsewhere, only the end of the socket tells of the parent's end.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    for fd in fds:
        os.set_inheritable(fd, False)
    socket_fd, line_fd, last_words_fd = fds
    faulthandler.enable(last_words_fd, all_threads=False)
    faulthandler.register(_FRAMES_SIGNAL, last_words_fd, all_threads=False)
    Output().write_whole_lines()
    sys.argv = argv
    vars(sys.modules["__main__"]).update(origin)
    module, function, args = call
    main = getattr(importlib.import_module(module), function)
    main(socket.socket(fileno=socket_fd), Connection(line_fd), *args)
