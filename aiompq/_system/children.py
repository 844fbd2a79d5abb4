"""Starts children as `multiprocessing`'s spawn does, with the few changes that workers need.

From `multiprocessing` a child gets its parent's authentication key, resource tracker, `sys.path`
and `sys.argv`, objects that can only be inherited, and an orderly exit. The differences are these:

- It runs the main script only if it is asked to. `child_process.py` is the child's side.
- It does not inherit what would make MPI take it for its parent's rank.
- It is not among `active_children()`, so nobody else joins it, and a daemon may have one too.
"""

from __future__ import annotations

import multiprocessing
import os
import re
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import context, reduction, resource_tracker, spawn
from typing import IO, Any, NamedTuple

from .child_process import FRAMES_SIGNAL, ChildProcess, Descriptors, Main, Script
from .doorbell import Doorbell
from .line import Callers

# With these, a child that loads MPI would take itself for its parent's rank. The other settings of
# Open MPI are the user's, and stay.
_OF_LAUNCHERS = re.compile(
    r"PMIX?_|OMPI_(?!MCA|ALLOW)|OMPI_MCA_(ess|orte_|pmix|initial_wdir)"
    r"|PRTE_|HYDRA_|HYDI_|MPI_LOCAL|SLURM_STEP"
)
# Each child has its own value of this variable, which all that it starts or forks inherits.
_LINEAGE = "AIOMPQ_CHILD"


class Ending(NamedTuple):
    status: int  # It is negative for a signal.
    last_words: list[str]  # These are the lines that Python's fault handler has written.


class Child:
    """The parent's side. `socket` carries the frames, and `callers` the child's questions."""

    def __init__(self, main: Main, imports_script: bool, bequeath: Callable[[], bytes]) -> None:
        import tempfile  # A child imports this module too, and has no use for that one.

        self._lineage = os.urandom(8).hex()
        with ExitStack() as far_ends, ExitStack() as own_ends:
            self.socket, far_socket = socket.socketpair()
            own_line, far_line = socket.socketpair()
            for end in (self.socket, own_line):
                own_ends.enter_context(end)
            for end in (far_socket, far_line):
                far_ends.enter_context(end)
            self.callers = Callers(own_line)
            self._last_words = own_ends.enter_context(tempfile.TemporaryFile())
            fds = Descriptors(far_socket.fileno(), far_line.fileno(), self._last_words.fileno())
            spawning = _Spawning(list(fds))
            with spawning.pickling():
                process = ChildProcess(main, fds, _script(imports_script), bequeath())
                pickles = reduction.ForkingPickler.dumps(_preparation()).tobytes()
                pickles += reduction.ForkingPickler.dumps(process)
            self._process, self._lifeline = spawning.launch(pickles, self._environment())
            own_ends.pop_all()

    def has_exited(self) -> bool:
        return self._process.poll() is not None

    def ask_for_frames(self) -> None:
        self._process.send_signal(FRAMES_SIGNAL)

    def kill(self) -> None:
        self._process.kill()

    def reap(self, patience: float) -> Ending:
        """Wait this many seconds at most for it to exit, and then kill it."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        self._process.kill()
        status = self._process.wait()
        self._lifeline.close()
        with self._last_words as file:
            file.seek(0)
            return Ending(status, file.read().decode(errors="replace").splitlines())

    def end_descendants(self) -> None:
        from . import descendants

        descendants.end_those_with(_LINEAGE, self._lineage)

    def _environment(self) -> dict[str, str]:
        kept = {name: text for name, text in os.environ.items() if not _OF_LAUNCHERS.match(name)}
        return kept | {_LINEAGE: self._lineage}


class Children:
    def __init__(self) -> None:
        self.poll: Callable[[], select.poll] = select.poll  # It waits on their sockets.

    def start(self, main: Main, imports_script: bool, bequeath: Callable[[], bytes]) -> Child:
        """The child calls `main`, with Ctrl-C held back. Raises `OSError` or `TypeError`.

        `bequeath` may pickle objects that `multiprocessing` passes only to a starting child.
        """
        return Child(main, imports_script, bequeath)

    def doorbell(self) -> Doorbell | None:
        """Without one, the boss looks at its children's sockets only from time to time."""
        return Doorbell() if hasattr(select, "epoll") or hasattr(select, "kqueue") else None

    def is_running_a_script_again(self) -> bool:
        """Whether this process is anybody's child, and is still running its parent's script."""
        if getattr(sys, "frozen", False) and spawn.is_forking(sys.argv):
            return True
        # Once the script has run, `multiprocessing` makes its module the main one.
        script = sys.modules.get("__mp_main__")
        is_a_copy = script is not None and script.__name__ == "__mp_main__"
        return is_a_copy and script is not sys.modules["__main__"]


class _Inherited(NamedTuple):
    fd: int

    def detach(self) -> int:
        return self.fd


class _Spawning:
    """It is what `multiprocessing` calls a `Popen`, as far as objects that are pickled need one."""

    DupFd = _Inherited

    def __init__(self, fds: list[int]) -> None:
        self._fds = fds

    def duplicate_for_child(self, fd: int) -> int:
        self._fds.append(fd)
        return fd

    @contextmanager
    def pickling(self) -> Iterator[None]:
        context.set_spawning_popen(self)  # type: ignore[arg-type]
        try:
            yield
        finally:
            context.set_spawning_popen(None)

    def launch(
        self, pickles: bytes, environment: dict[str, str]
    ) -> tuple[subprocess.Popen[bytes], IO[bytes]]:
        """Also returns the pipe by whose end `parent_process()` knows that the parent has gone."""
        tracker = resource_tracker.getfd()
        assert tracker is not None
        read_end, write_end = os.pipe()
        lifeline = open(write_end, "wb", buffering=0)  # noqa: SIM115
        _, *arguments = spawn.get_command_line(tracker_fd=tracker, pipe_handle=read_end)
        try:
            with _holding_back_ctrl_c():
                # With no `preexec_fn`, this is a vfork and an exec: nothing runs in a copy of MPI.
                process = subprocess.Popen(
                    [sys.executable, *_implementation_options(), *arguments],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[*self._fds, tracker, read_end],
                    env=environment,
                )
        except BaseException:
            lifeline.close()
            raise
        finally:
            os.close(read_end)
        unsent = memoryview(pickles)
        # A child that has ended already is noticed like any other.
        with suppress(BrokenPipeError):
            while unsent:
                unsent = unsent[lifeline.write(unsent) :]
        return process, lifeline


def _preparation() -> dict[str, Any]:
    """`spawn.get_preparation_data` would fix this process's start method as a side effect."""
    data: dict[str, Any] = {"sys_path": sys.path, "sys_argv": sys.argv}
    if start_method := multiprocessing.get_start_method(allow_none=True):
        data["start_method"] = start_method
    return data


def _script(is_imported: bool) -> Script:
    names = vars(sys.modules["__main__"])
    module = getattr(names.get("__spec__"), "name", None)
    return Script(is_imported, names.get("__file__"), names.get("__package__"), module)


def _implementation_options() -> list[str]:
    """`multiprocessing` passes on only some of them."""
    options = {} if getattr(sys, "frozen", False) else sys._xoptions
    return [f"-X{name}" if text is True else f"-X{name}={text}" for name, text in options.items()]


@contextmanager
def _holding_back_ctrl_c() -> Iterator[None]:
    """A child inherits this, so that no `KeyboardInterrupt` can cut its imports short."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
