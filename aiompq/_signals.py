"""Signal handlers that are taken down again, and that forked children do not inherit."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM

_replaced: dict[int, Any] = {}
_forking = threading.local()


def on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def unhandled_stop_signals() -> list[signal.Signals]:
    """SIGINT and SIGTERM, unless the program has its own plans for them."""
    defaults = signal.SIG_DFL, signal.default_int_handler
    return [s for s in STOP_SIGNALS if signal.getsignal(s) in defaults]


@contextmanager
def handling(
    signals: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    mine = {number: signal.signal(number, handler) for number in signals}
    _replaced.update(mine)
    try:
        yield
    finally:
        for number, previous in mine.items():
            _replaced.pop(number, None)
            if signal.getsignal(number) == handler:
                signal.signal(number, previous or signal.SIG_DFL)


def kill(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


# A process pool ends its children with SIGTERM, perhaps before they have run at all. So the
# signals stay blocked until the child has its old handlers back.
def _before_fork() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, list(_replaced))


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    if _replaced:
        signal.set_wakeup_fd(-1)
    while _replaced:
        number, previous = _replaced.popitem()
        signal.signal(number, previous or signal.SIG_DFL)
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
