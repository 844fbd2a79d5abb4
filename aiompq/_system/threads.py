"""Threads, and everything on which a thread can wait for another."""

from __future__ import annotations

import _thread
import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from queue import Queue
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import Future

T = TypeVar("T")

_SHORT_SWITCH_SECONDS = 50e-6


class _Own(threading.local):
    def __init__(self) -> None:
        self.variables: dict[object, Any] = {}


class Threads:
    def __init__(self) -> None:
        self.own = _Own()  # It holds the calling thread's values of each `PerThread`.
        self.ident: Callable[[], int] = threading.get_ident
        self.native_id: Callable[[], int] = threading.get_native_id
        self.lock: Callable[[], threading.Lock] = threading.Lock
        self.event: Callable[[], threading.Event] = threading.Event
        self.condition: Callable[[], threading.Condition] = threading.Condition
        # Not `SimpleQueue`, whose wait has no Python frame. A signal would take it for the library.
        self.queue: Callable[[], Queue[Any]] = Queue
        self._switching = threading.Lock()

    def start(self, target: Callable[[], object], name: str) -> threading.Thread:
        """It is a daemon, because one that is stuck in a job must not keep the program alive."""
        thread = threading.Thread(target=target, name=name, daemon=True)
        thread.start()
        return thread

    def start_from_signal_handler(self, target: Callable[[], object]) -> None:
        """`threading` takes locks, which the interrupted code may be holding."""
        _thread.start_new_thread(target, ())

    def main_ident(self) -> int:
        return threading.main_thread().ident or 0

    def is_main(self) -> bool:
        return threading.current_thread() is threading.main_thread()

    def result_of(self, future: Future[T], timeout: float | None = None) -> T:
        return future.result(timeout)

    def frame_of(self, ident: int) -> FrameType | None:
        return sys._current_frames().get(ident)

    def prepare_raise(self, ident: int, exception: type[BaseException]) -> Callable[[], object]:
        """Returns a call that raises the exception in that thread, once it next runs Python code.

        That call runs no Python code itself, so no other thread gets its turn just before it.
        """
        raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
        return partial(raise_in, ctypes.c_ulong(ident), ctypes.py_object(exception))

    @contextmanager
    def switching_often(self) -> Iterator[None]:
        """During the block, a busy thread hands the GIL back much sooner than after 5 ms."""
        # A second thread that changed the interval would later restore the short one.
        if not self._switching.acquire(blocking=False):
            yield
            return
        interval = sys.getswitchinterval()
        sys.setswitchinterval(_SHORT_SWITCH_SECONDS)
        try:
            yield
        finally:
            sys.setswitchinterval(interval)
            self._switching.release()
