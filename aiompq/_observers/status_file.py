"""Writes the status file off the event loop, and tells one from any other file."""

from __future__ import annotations

import json
import logging
import os
from contextlib import suppress
from typing import Any, NamedTuple

from .._errors import AiompqError
from .._system import system

STATUS_VERSION = 1
STATUS_MARK = "aiompq_status"
SECONDS_BETWEEN_WRITES = 2.0
COLUMNS = "rank", "host", "local_index", "function", "seconds", "memory", "retired"

# Encoding holds the GIL, and so the event loop too.
_WORKERS_AT_A_TIME = 250


class Snapshot(NamedTuple):
    taken_at: float
    fields: dict[str, object]
    workers: list[Any]  # Each has the `COLUMNS`.


def is_a_status_file(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return STATUS_MARK.encode() in file.read(32)


class StatusWriter:
    """It goes on writing while the boss's loop is held up, which shows that the boss is alive."""

    def __init__(self, path: str, first: Snapshot) -> None:
        self._path = os.path.realpath(path)
        is_empty = os.path.isfile(self._path) and not os.path.getsize(self._path)
        if os.path.exists(self._path) and not (is_empty or is_a_status_file(self._path)):
            raise AiompqError(f"status={path!r} would replace something that is no status file")
        # Two bosses that are given one path must not write into each other's draft.
        self._draft = f"{self._path}.{system.process.random_number():x}"
        self._host = system.machine.host_name()
        self._latest = first
        self._has_warned = False
        self._is_closing = False
        self._has_news = system.threads.event()
        self._write(first)
        self._thread = system.threads.start(self._run, "aiompq-status")

    def offer(self, snapshot: Snapshot) -> None:
        self._latest = snapshot
        self._has_news.set()

    def close(self, last: Snapshot) -> None:
        self._is_closing = True
        self._has_news.set()
        self._thread.join()
        self._write_or_warn(last)

    def _run(self) -> None:
        while True:
            self._has_news.wait(2 * SECONDS_BETWEEN_WRITES)
            self._has_news.clear()
            if self._is_closing:
                return
            self._write_or_warn(self._latest)

    def _write_or_warn(self, snapshot: Snapshot) -> None:
        """A full disk is no reason to end the run, and may pass."""
        try:
            self._write(snapshot)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                logging.getLogger("aiompq").warning("aiompq: cannot write the status: %s", error)

    def _write(self, snapshot: Snapshot) -> None:
        """A reader finds the old file or the new one, and never a part."""
        header = {
            STATUS_MARK: STATUS_VERSION,
            "host": self._host,
            "written": system.clock.since_the_epoch(),
            "behind": system.clock.now() - snapshot.taken_at,
        }
        fields = header | snapshot.fields | {"columns": COLUMNS}
        try:
            with open(self._draft, "w", encoding="ascii") as file:
                file.write(json.dumps(fields).removesuffix("}") + ',\n"workers": [')
                for start in range(0, len(snapshot.workers), _WORKERS_AT_A_TIME):
                    some = json.dumps(snapshot.workers[start : start + _WORKERS_AT_A_TIME])
                    file.write(("," if start else "") + "\n" + some[1:-1])
                file.write("]}\n")
            os.replace(self._draft, self._path)
        except OSError as error:
            with suppress(OSError):
                os.remove(self._draft)
            raise OSError(error.errno, error.strerror, self._path) from None
