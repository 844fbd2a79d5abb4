"""Signal handlers that are taken down again, and that forked children do not inherit."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
    main = [number for number in MAIN_STOP_SIGNALS if _handler_behind_any_relay(number) in defaults]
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


@dataclass
class _Heard:
    count: int = 0


_heard = PerProcess(_Heard)


def count_a_stop_signal() -> None:
    """A signal handler calls this."""
    _heard.get().count += 1


def stop_signals_heard() -> int:
    """By this any thread can tell that one has come, although only the main thread handles them."""
    return _heard.get().count


class Overhearing:
    """Counts the stop signals that go to the program's own handlers, which still get them."""

    def __init__(self, includes_the_default_ctrl_c: bool = False) -> None:
        self._includes_the_default_ctrl_c = includes_the_default_ctrl_c

    def renew(self) -> None:
        """The program may set a handler at any time."""
        for number in MAIN_STOP_SIGNALS if system.threads.is_main() else ():
            handler = system.signals.handler(number)
            if callable(handler) and self._has_to_overhear(handler):
                handler = _Relay(handler)
                system.signals.set_handler(number, handler)
            if isinstance(handler, _Relay):
                handler.users[self] = None

    def close(self) -> None:
        for number in MAIN_STOP_SIGNALS if system.threads.is_main() else ():
            if isinstance(relay := system.signals.handler(number), _Relay):
                relay.users.pop(self, None)
                if not relay.users:
                    system.signals.set_handler(number, relay.handler)

    def _has_to_overhear(self, handler: object) -> bool:
        if handler is signal.default_int_handler:
            return self._includes_the_default_ctrl_c
        return not getattr(handler, "__module__", "").startswith("aiompq.")


class _Relay:
    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler
        self.users: dict[Overhearing, None] = {}

    def __call__(self, number: int, frame: FrameType | None) -> None:
        count_a_stop_signal()
        self.handler(number, frame)


def _handler_behind_any_relay(number: int) -> Any:
    handler = system.signals.handler(number)
    return handler.handler if isinstance(handler, _Relay) else handler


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
