"""Signal handlers that are taken down again, and that forked children do not inherit."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from .parts import system
from .state import PerProcess

# These are heard even where the program or a job handles them, because a journal has to know.
MAIN_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
# Batch systems send these at a time limit, and a terminal sends the last when it closes. Programs
# also use them for their own ends, so they count only where they would kill the process.
OTHER_STOP_SIGNALS = signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU, signal.SIGHUP
STOP_SIGNALS = *MAIN_STOP_SIGNALS, *OTHER_STOP_SIGNALS

# The handlers that were there before any of ours.
_replaced = PerProcess(dict[int, Any])
_forking = threading.local()


def unhandled_stop_signals() -> list[signal.Signals]:
    """Those for which neither the program nor a library has its own plans."""
    defaults = signal.SIG_DFL, signal.default_int_handler
    main = [number for number in MAIN_STOP_SIGNALS if system.signals.handler(number) in defaults]
    return main + list(filter(system.signals.has_its_default_action, OTHER_STOP_SIGNALS))


@contextmanager
def handling(
    signals: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    mine = {number: system.signals.set_handler(number, handler) for number in signals}
    replaced = _replaced.get()
    outermost = mine.keys() - replaced.keys()
    replaced.update({number: mine[number] for number in outermost})
    try:
        yield
    finally:
        for number, previous in mine.items():
            if number in outermost:
                replaced.pop(number, None)
            if system.signals.handler(number) == handler:
                system.signals.set_handler(number, previous or signal.SIG_DFL)


class Overhearing:
    """Hears of the stop signals that go to the program's own handlers, which still get them."""

    def __init__(self, listener: Callable[[], None]) -> None:
        self._listener = listener

    def renew(self) -> None:
        """The program may set a handler at any time."""
        for number in MAIN_STOP_SIGNALS if system.threads.is_main() else ():
            handler = system.signals.handler(number)
            is_ours = getattr(handler, "__module__", "").startswith("aiompq.")
            if callable(handler) and not is_ours and handler is not signal.default_int_handler:
                system.signals.set_handler(number, handler := _Relay(handler))
            if isinstance(handler, _Relay):
                handler.listeners[self._listener] = None

    def close(self) -> None:
        for number in MAIN_STOP_SIGNALS if system.threads.is_main() else ():
            if isinstance(relay := system.signals.handler(number), _Relay):
                relay.listeners.pop(self._listener, None)
                if not relay.listeners:
                    system.signals.set_handler(number, relay.handler)


class _Relay:
    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler
        self.listeners: dict[Callable[[], None], None] = {}

    def __call__(self, number: int, frame: FrameType | None) -> None:
        for listener in list(self.listeners):
            listener()
        self.handler(number, frame)


# A process pool ends its children with SIGTERM, perhaps before they have run at all. So the
# signals stay blocked until the child has its old handlers back.
def _before_fork() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, list(_replaced.get()))


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    replaced = _replaced.get()
    if replaced:
        signal.set_wakeup_fd(-1)
    while replaced:
        number, previous = replaced.popitem()
        system.signals.set_handler(number, previous or signal.SIG_DFL)
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
