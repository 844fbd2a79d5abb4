"""Signals within this process."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any

_handler_in_c = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class Arrivals:
    """It hears of signals at once, while Python's handlers wait for a main thread in C code."""

    def __init__(self, read_end: int, write_end: int) -> None:
        self._read_end = read_end
        self._write_end = write_end

    def take(self) -> bytes:
        """Returns the numbers of those that have come since the last call. Any thread may call."""
        try:
            return os.read(self._read_end, 512)
        except BlockingIOError:
            return b""

    def renew(self) -> int:
        """Python tells only one listener. Returns the descriptor of the one that it told so far."""
        return signal.set_wakeup_fd(self._write_end, warn_on_full_buffer=False)


class Signals:
    def __init__(self) -> None:
        self.handler: Callable[[int], Any] = signal.getsignal
        # This returns the handler that has been replaced.
        self.set_handler: Callable[[int, Any], Any] = signal.signal
        self.send_to_thread: Callable[[int, int], None] = signal.pthread_kill

    def has_its_default_action(self, number: int) -> bool:
        """`getsignal` knows nothing of handlers that C code has set, such as faulthandler's."""
        return _handler_in_c(number) is None

    def let_in(self, number: int) -> None:
        """This thread has held the signal back so far. One that has come meanwhile arrives now."""
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])

    def trace(self, frame: FrameType, tracer: Callable[[FrameType, str, Any], Any]) -> None:
        """Have Python call the tracer for this one frame. Nothing is done under a debugger."""
        if sys.gettrace() in (None, _trace_no_new_frame):
            frame.f_trace = tracer
            sys.settrace(_trace_no_new_frame)

    def stop_tracing(self) -> None:
        if sys.gettrace() is _trace_no_new_frame:
            sys.settrace(None)

    @contextmanager
    def arrivals(self) -> Iterator[Arrivals]:
        with ExitStack() as stack:
            read_end, write_end = os.pipe()
            for fd in (read_end, write_end):
                os.set_blocking(fd, False)
                stack.callback(os.close, fd)
            arrivals = Arrivals(read_end, write_end)
            stack.callback(signal.set_wakeup_fd, arrivals.renew())
            # trio warns when it displaces a listener, although this one allows for that.
            warnings.filterwarnings("ignore", "It looks like Trio's signal", RuntimeWarning)
            stack.callback(_remove_filter, warnings.filters[0])
            yield arrivals


def _trace_no_new_frame(*event: object) -> None:
    """Python calls the tracer of a frame only while the thread has one too."""


def _remove_filter(entry: object) -> None:
    filters: Any = warnings.filters
    with suppress(ValueError):
        filters.remove(entry)
