"""This process, and what it can do to others by their pid."""

from __future__ import annotations

import atexit
import ctypes
import importlib
import os
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, NoReturn


class Process:
    def __init__(self) -> None:
        self.variables: dict[object, Any] = {}  # It holds the values of each `PerProcess`.

    def pid(self) -> int:
        return os.getpid()

    def environment(self) -> MutableMapping[str, str]:
        return os.environ

    def script(self) -> ModuleType:
        return sys.modules["__main__"]

    def random_number(self) -> int:
        """Sixty bits that no seed of the program's affects, to tell things apart across runs."""
        return int.from_bytes(os.urandom(8)) >> 4

    def resident_bytes(self) -> int:
        """It is 0 if it cannot be found out, as when the process has no descriptor left."""
        with suppress(OSError):
            if sys.platform == "linux":
                # Importing psutil would slow the start of every worker process.
                with open("/proc/self/statm", "rb", buffering=0) as file:
                    return int(file.read(128).split()[1]) * os.sysconf("SC_PAGE_SIZE")
            import psutil

            return int(psutil.Process().memory_info().rss)
        return 0

    def kill(self, pid: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    def exists(self, pid: int, thorough: bool) -> bool:
        """Only a `thorough` look tells a zombie from the living, and takes fifty times as long."""
        import psutil  # A worker process never needs it.

        try:
            os.kill(pid, 0)
            return not thorough or bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
        except (ProcessLookupError, psutil.NoSuchProcess):
            return False
        except (PermissionError, psutil.Error):
            return True

    def exit_at_once(self, status: int) -> NoReturn:
        os._exit(status)

    def after_a_fork(self, hook: Callable[[], object]) -> None:
        """It is called in the new process."""
        os.register_at_fork(after_in_child=hook)

    def when_collected(self, value: object, hook: Callable[[], object]) -> None:
        """Any thread may call the hook, at any point, so it must take no lock."""
        weakref.finalize(value, hook).atexit = False

    def is_ending_by_ctrl_c(self) -> bool:
        is_interactive = hasattr(sys, "ps1")
        return (
            isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not is_interactive
        )

    def at_exit(self, hook: Callable[[], object]) -> None:
        atexit.register(hook)

    def not_at_exit(self, hook: Callable[[], object]) -> None:
        atexit.unregister(hook)

    def before_pools_close(self, hook: Callable[[], object]) -> None:
        """At exit, Python closes its own thread and process pools before it calls `atexit`."""
        # These hooks run in reverse order, so those pools have to register theirs first.
        for pool in ("thread", "process"):
            importlib.import_module(f"concurrent.futures.{pool}")
        with suppress(RuntimeError):  # The program is exiting already.
            threading._register_atexit(hook)  # type: ignore[attr-defined]

    @contextmanager
    def exits_as_deaths(self) -> Iterator[None]:
        """During the block, `os._exit` and C's `exit` end this process by a signal, on Linux."""
        if sys.platform != "linux":
            yield
            return
        fatal = signal.SIGRTMAX
        plain_exit = os._exit
        pid = os.getpid()
        libc = ctypes.CDLL(None)

        def exit_by_signal(status: int) -> NoReturn:
            if os.getpid() == pid:
                signal.raise_signal(fatal)
            plain_exit(status)

        signal.signal(fatal, signal.SIG_DFL)
        libc["__cxa_atexit"](libc["raise"], ctypes.c_void_p(fatal), None)
        os._exit = exit_by_signal
        try:
            yield
        finally:
            os._exit = plain_exit
            signal.signal(fatal, signal.SIG_IGN)  # The C hook cannot be removed.
