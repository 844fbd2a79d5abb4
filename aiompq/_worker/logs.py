"""Sends a worker's log records and warnings to the boss, or marks them where it is a thread."""

from __future__ import annotations

import functools
import logging
import sys
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import StrEnum, auto
from typing import Any

from .._protocol.messages import Log, Logged, LogLevels, Open, Warned
from .._protocol.payload import dump
from .._system import PerThread, system
from .core.feature import Handlers, WorkerFeature
from .core.runner import Runner

_PLAIN = str, int, float, bool, type(None)
# A job waits until the boss has written its record, because a launcher kills the boss as soon as a
# worker crashes. It waits this long at most for one record, and for this part of its time in all.
_LONGEST_WAIT = 0.5
_WAITING_SHARE = 0.05


class LogRoute(StrEnum):
    """How a worker's records reach the handlers of the top boss."""

    TO_THE_BOSS = auto()
    # The worker is a thread, so they get there by themselves, and only need its rank.
    MARKED_IN_PLACE = auto()
    # The worker serves a sub-supervisor, and the actor of the job around it sends them.
    PAST_THE_BOSS = auto()


class _Marking:
    rank: int | None = None  # It is set while the thread is a worker.


_marking = PerThread(_Marking)
_jobs_handlers = weakref.WeakSet[logging.Handler]()  # Jobs of earlier runs have set them up.


def _loggers() -> list[logging.Logger]:
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(logger for logger in named if isinstance(logger, logging.Logger))]


def _handlers() -> set[logging.Handler]:
    return {handler for logger in _loggers() for handler in logger.handlers}


class LogForwarder(WorkerFeature):
    """While it is on, the handlers that this rank began with rest: the boss has the same ones.

    It is no handler itself, or a job's `logging.basicConfig` would take logging to be set up.
    """

    def __init__(self, runner: Runner, route: LogRoute) -> None:
        self._runner = runner
        self._route = route
        self._mark = f"[rank {runner.link.transport.rank}] "
        self._pid = system.process.pid()
        self._undo = ExitStack()
        self._resting: set[logging.Handler] = set()
        self._closed_off: set[logging.Logger] = set()
        self._boss_has_handlers = False
        self._posted = 0
        self._written = 0
        self._allowance = _LONGEST_WAIT
        self._allowed_at = system.clock.now()

    def handlers(self) -> Handlers:
        return {LogLevels: self._set_levels, Logged: self._on_logged}

    def opened(self, settings: Open) -> None:
        if settings.forward_logs and self._route is LogRoute.TO_THE_BOSS:
            self._turn_on()
        elif settings.forward_logs and self._route is LogRoute.MARKED_IN_PLACE:
            self._undo.enter_context(_marking_this_thread(self._runner.link.transport.rank))

    def closed(self) -> None:
        self._undo.close()

    def _turn_on(self) -> None:
        """Python has no hook that sees every record after its logger's filters, so this patches."""
        self._resting = _handlers() - set(_jobs_handlers)
        self._closed_off = {
            logger
            for logger in _loggers()
            if not logger.propagate and self._resting.issuperset(logger.handlers)
        }
        self._undo.callback(lambda: _jobs_handlers.update(_handlers() - self._resting))
        call_handlers = logging.Logger.callHandlers
        show_warning = warnings.showwarning

        # A forked child has no way to the boss, so there everything is as it was.
        def call(logger: logging.Logger, record: logging.LogRecord) -> None:
            (call_handlers if self._is_forked() else self._call_handlers)(logger, record)

        def show(*details: Any) -> None:
            (show_warning if self._is_forked() else self._show_warning)(*details)

        for owner, name, ours in (
            (logging.Logger, "callHandlers", call),
            (warnings, "showwarning", show),
        ):
            self._undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, ours)

    def _is_forked(self) -> bool:
        return system.process.pid() != self._pid

    def _set_levels(self, message: LogLevels) -> None:
        self._boss_has_handlers = message.root_has_handlers
        for name, level in message.levels.items():
            logger = logging.getLogger(name)
            self._undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)

    def _call_handlers(self, first: logging.Logger, record: logging.LogRecord) -> None:
        # A record that a sub-supervisor passes on has its rank already.
        if not str(record.msg).startswith("[rank "):
            record.msg = f"{self._mark}{record.msg}"
            record.rank = self._runner.link.transport.rank
        logger: logging.Logger | None = first
        handled = False
        while logger is not None:
            for handler in logger.handlers:
                if handler not in self._resting and not self._is_redundant(logger, handler):
                    handled = True
                    if record.levelno >= handler.level:
                        handler.handle(record)
            if not logger.propagate:
                if logger not in self._closed_off:
                    return  # A job has kept this logger's records to itself.
                break
            logger = logger.parent
        try:
            fields = _plain_fields(record)
        except Exception:
            logging.Handler().handleError(record)
        else:
            self._post(Log(fields, handled))

    def _is_redundant(self, logger: logging.Logger, handler: logging.Handler) -> bool:
        """`logging.info` and its kin add such a handler by themselves where the root has none."""
        to_console = getattr(handler, "stream", 0) in (sys.stderr, sys.stdout)
        return self._boss_has_handlers and logger is logging.root and to_console

    def _show_warning(
        self, message: object, category: type[Warning], filename: str, lineno: int, *rest: object
    ) -> None:
        kind = None
        with suppress(Exception):
            kind = dump(category, "the category", "")
        self._post(Warned(f"{self._mark}{message}", kind, filename, lineno))

    def _post(self, note: Log | Warned) -> None:
        """What cannot be sent from here and now leaves with the next frame."""
        runner = self._runner
        link = runner.link
        runner.report.add_note(note)
        if system.threads.ident() == runner.interrupter.thread:
            if runner.interrupter.armed:
                runner.enter(self._deliver)
        elif link.transport.any_thread and link.lock.acquire(blocking=False):
            try:
                runner.flush()
            finally:
                link.lock.release()

    def _deliver(self) -> None:
        runner = self._runner
        began = system.clock.now()
        earned = _WAITING_SHARE * (began - self._allowed_at)
        self._allowance = min(self._allowance + earned, _LONGEST_WAIT)
        self._allowed_at = began
        if self._allowance > 0:
            self._posted += 1
            runner.report.add_note(Logged(self._posted))
        runner.flush()
        if self._allowance > 0:
            late = began + _LONGEST_WAIT
            runner.link.wait_until(
                lambda: self._written == self._posted or system.clock.now() > late
            )
            self._allowance -= system.clock.now() - began

    def _on_logged(self, message: Logged) -> None:
        self._written = message.count


def _plain_fields(record: logging.LogRecord) -> dict[str, object]:
    fields = {k: v if type(v) in _PLAIN else str(v) for k, v in vars(record).items() if k != "args"}
    if record.exc_info and not record.exc_text:
        fields["exc_text"] = logging.Formatter().formatException(record.exc_info)
    return fields | {"msg": record.getMessage(), "exc_info": None}


@contextmanager
def _marking_this_thread(rank: int) -> Iterator[None]:
    _install_marking()
    _marking.get().rank = rank
    try:
        yield
    finally:
        _marking.get().rank = None


@functools.cache
def _install_marking() -> None:
    make = logging.getLogRecordFactory()

    def make_marked(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make(*args, **kwargs)
        rank = _marking.get().rank
        if rank is not None:
            record.msg = f"[rank {rank}] {record.msg}"
            record.rank = rank
        return record

    logging.setLogRecordFactory(make_marked)
