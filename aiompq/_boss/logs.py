"""Hands workers' log records and warnings to this rank's handlers."""

from __future__ import annotations

import logging
import warnings
from contextlib import suppress

from .._errors import SerializationError
from .._protocol import messages as m
from .._protocol.payload import load
from .core.feature import Feature, Handlers
from .core.pool import WorkerPool

_PROBE_LEVEL = -7


class Logs(Feature):
    def __init__(self, pool: WorkerPool) -> None:
        self._pool = pool
        self._sent: dict[str, int] = {}
        self._root_had_handlers: bool | None = None

    def handlers(self) -> Handlers:
        return {m.Log: self._on_record, m.Warned: self._on_warning, m.Logged: self._pool.send}

    handlers_while_stopping = handlers

    def tick(self, now: float) -> None:
        self.before_planning()

    def before_planning(self) -> None:
        """Send the levels, so that workers send what the boss would log, and no more."""
        root = logging.root
        # Any change of a level empties this cache. Looking at every logger is too slow for a call.
        same_handlers = self._root_had_handlers == bool(root.handlers)
        if _PROBE_LEVEL in getattr(root, "_cache", ()) and same_handlers:
            return
        self._root_had_handlers = bool(root.handlers)
        root.isEnabledFor(_PROBE_LEVEL)
        loggers = {"": root, **root.manager.loggerDict}
        changed = {
            name: logger.level
            for name, logger in loggers.items()
            if isinstance(logger, logging.Logger)
            and logger.level != self._sent.get(name, 0 if name else -1)
        }
        if changed or not same_handlers:
            self._sent |= changed
            self._pool.announce(m.LogLevels(dict(self._sent), bool(root.handlers)))

    def _on_record(self, rank: int, message: m.Log) -> None:
        record = logging.makeLogRecord(message.fields)
        logger = logging.getLogger(record.name)
        # The worker has applied this rank's levels already, or those that its job has set.
        wanted = record.levelno > logger.manager.disable
        if wanted and (logger.hasHandlers() or not message.handled):
            logger.handle(record)

    def _on_warning(self, rank: int, message: m.Warned) -> None:
        category = UserWarning
        if message.category is not None:
            with suppress(SerializationError):
                category = load(message.category, "the category", "")
        # The worker's filters have decided already, and this rank's could raise.
        warnings.showwarning(message.text, category, message.filename, message.lineno)
