"""Signals within this process."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class Signals:
    def __init__(self) -> None:
        self.handler: Callable[[int], Any] = signal.getsignal
        # This returns the handler that has been replaced.
        self.set_handler: Callable[[int, Any], Any] = signal.signal
        self.send_to_thread: Callable[[int, int], None] = signal.pthread_kill

    @contextmanager
    def arrivals(self) -> Iterator[Callable[[], bytes]]:
        """Gives a call that returns the numbers of the signals that have come since the last one.

        Python's handlers have to wait while the main thread is in C code, but any thread may make
        this call, and hears of a signal at once.
        """
        with ExitStack() as stack:
            read_end, write_end = os.pipe()
            for fd in (read_end, write_end):
                os.set_blocking(fd, False)
                stack.callback(os.close, fd)
            previous = signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
            stack.callback(signal.set_wakeup_fd, previous)

            def read() -> bytes:
                try:
                    return os.read(read_end, 512)
                except BlockingIOError:
                    return b""

            yield read
