"""Sends a worker's log records and warnings to the boss, or marks them where it is a thread."""

from __future__ import annotations

import functools
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .._protocol.messages import Log, LogLevels, Warned
from .._protocol.payload import dump

_PLAIN = str, int, float, bool, type(None)
_marking = threading.local()


def _loggers() -> list[logging.Logger]:
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(logger for logger in named if isinstance(logger, logging.Logger))]


class Forwarder(logging.Handler):
    """While it is on, it replaces this rank's handlers: the boss has the same ones."""

    def __init__(self, rank: int, post: Callable[[Log | Warned], None]) -> None:
        """`post` may be called from any thread."""
        super().__init__()
        self._rank = rank
        self._post = post
        self._undo = ExitStack()

    def turn_on(self) -> None:
        for logger in _loggers():
            for name in ("handlers", "propagate"):
                self._undo.callback(setattr, logger, name, getattr(logger, name))
            logger.handlers, logger.propagate = [self] if logger is logging.root else [], True
        self._undo.callback(setattr, warnings, "showwarning", warnings.showwarning)
        warnings.showwarning = self._show_warning

    def turn_off(self) -> None:
        self._undo.close()

    def set_levels(self, message: LogLevels) -> None:
        for name, level in message.levels.items():
            logger = logging.getLogger(name)
            self._undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = {
                k: v if type(v) in _PLAIN else str(v)
                for k, v in vars(record).items()
                if k != "args"
            }
            if record.exc_info and not record.exc_text:
                fields["exc_text"] = logging.Formatter().formatException(record.exc_info)
            text = f"[rank {self._rank}] {record.getMessage()}"
            self._post(Log(fields | {"msg": text, "exc_info": None, "rank": self._rank}))
        except Exception:
            self.handleError(record)

    def _show_warning(
        self,
        message: object,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: Any = None,
    ) -> None:
        kind = None
        with suppress(Exception):
            kind = dump(category, "the category", "")
        self._post(Warned(f"[rank {self._rank}] {message}", kind, filename, lineno))


@contextmanager
def marking_this_thread(rank: int) -> Iterator[None]:
    """A thread's records reach the boss's handlers by themselves."""
    _install_marking()
    _marking.rank = rank
    try:
        yield
    finally:
        del _marking.rank


@functools.cache
def _install_marking() -> None:
    make = logging.getLogRecordFactory()

    def make_marked(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make(*args, **kwargs)
        if hasattr(_marking, "rank"):
            record.msg, record.rank = f"[rank {_marking.rank}] {record.msg}", _marking.rank
        return record

    logging.setLogRecordFactory(make_marked)
