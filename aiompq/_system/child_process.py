"""What a child does before and after its work. `children.py` is the parent's side."""

from __future__ import annotations

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import spawn
from multiprocessing.process import BaseProcess
from typing import NamedTuple, cast

from .line import Line
from .output import Output

# This makes a child write down its Python frames, even while C code holds the GIL.
FRAMES_SIGNAL = signal.SIGVTALRM
_PR_SET_PDEATHSIG = 1

# It is given the child's socket, its line and what the parent has bequeathed. It returns the
# seconds for which the child then waits for the threads and processes that are still running.
Main = Callable[[socket.socket, Line, bytes], float]


class Descriptors(NamedTuple):
    socket: int
    line: int
    last_words: int


class Script(NamedTuple):
    """The parent's main module. A notebook has no path, and only `python -m` gives a name."""

    is_imported: bool
    path: str | None
    package: str | None
    module: str | None


class ChildProcess(BaseProcess):
    _start_method = None

    def __init__(self, main: Main, fds: Descriptors, script: Script, bequest: bytes) -> None:
        super().__init__(daemon=False)
        self._main = main
        self._fds = fds
        self._script = script
        self._bequest = bequest

    def run(self) -> None:
        # Elsewhere, only the end of the socket tells of the parent's end.
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        parent = multiprocessing.parent_process()
        if parent is None or os.getppid() != parent.pid:
            return
        for fd in self._fds:
            os.set_inheritable(fd, False)
        faulthandler.enable(self._fds.last_words, all_threads=False)
        faulthandler.register(FRAMES_SIGNAL, self._fds.last_words, all_threads=False)
        Output().write_whole_lines()
        _set_up_the_main_module(self._script)
        line = Line(socket.socket(fileno=self._fds.line))
        patience = self._main(socket.socket(fileno=self._fds.socket), line, self._bequest)
        threading.Thread(target=_cut_the_exit_short, args=[patience], daemon=True).start()
        # A pool that a job has left open is closed by this. Some versions of `multiprocessing`
        # would first wait for that pool's processes.
        threading._shutdown()  # type: ignore[attr-defined]


def _set_up_the_main_module(script: Script) -> None:
    names = vars(sys.modules["__main__"])
    # The command line has left this there, where the script's own names belong.
    names.pop("spawn_main", None)
    if not script.is_imported:
        names["__package__"] = script.package
        if script.path is not None:
            names["__file__"] = script.path
    elif script.module is not None:
        spawn.prepare({"init_main_from_name": script.module})
    elif script.path is not None and os.path.exists(script.path):
        spawn.prepare({"init_main_from_path": script.path})


def _cut_the_exit_short(patience: float) -> None:
    """Python waits without end for threads and processes that are not daemons."""
    time.sleep(patience)
    processes = multiprocessing.active_children()
    threads = [t for t in threading.enumerate() if t is not threading.main_thread()]
    names = [repr(thread.name) for thread in threads if not thread.daemon]
    names += [repr(process.name) for process in processes if not process.daemon]
    waited_for = ", ".join(names) or "its exit handlers"
    Output().complain(
        f"a worker process has waited {patience:g} s (`grace`) for {waited_for}, and ends now. "
        "Have jobs wait for the threads and processes that they start."
    )
    for process in processes:
        # The processes of loky cannot be killed through their own `kill`.
        with suppress(ProcessLookupError):
            os.kill(cast(int, process.pid), signal.SIGKILL)
    os._exit(1)
