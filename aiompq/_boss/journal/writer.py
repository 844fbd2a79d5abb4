"""The thread that reads a journal and then writes to it, in groups."""

from __future__ import annotations

from collections import deque
from contextlib import closing
from typing import NamedTuple

from ..._errors import JournalError
from ..._system import system
from .file import Counts, WritableFile
from .past import Past
from .record_types import Record
from .records import RecordReader, pack

_SECONDS_BETWEEN_WRITES = 0.2


class _Entry(NamedTuple):
    records: list[Record]
    counts: Counts
    dropped: int


class Writer:
    # These are there once it is `loaded`, unless there is an `error`.
    past: Past
    old_counts: Counts

    def __init__(self, path: str, rerun_failed: bool) -> None:
        self._rerun_failed = rerun_failed
        self._path = path
        self._entries: deque[_Entry] = deque()
        self._closing = system.threads.event()
        self._writing_since: float | None = None
        self.loaded = system.threads.event()
        self.error: JournalError | None = None
        self._thread = system.threads.start(self._run, "aiompq-journal")

    def add(self, records: list[Record], counts: Counts, dropped: int) -> None:
        """These records are written together or not at all."""
        self._entries.append(_Entry(records, counts, dropped))

    def seconds_behind(self) -> float:
        since = self._writing_since
        return 0 if since is None else system.clock.now() - since

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            with closing(WritableFile(self._path)) as file:
                self.past = Past(RecordReader(file), self._rerun_failed)
                self.old_counts = file.counts()
                self.loaded.set()
                while not self._closing.wait(_SECONDS_BETWEEN_WRITES):
                    self._write(file)
                self._write(file)
        except JournalError as error:
            self.error = error
        except Exception as error:
            self.error = JournalError(f"cannot use the journal {self._path}: {error!r}")
        finally:
            self.loaded.set()

    def _write(self, file: WritableFile) -> None:
        if entries := [self._entries.popleft() for _ in range(len(self._entries))]:
            self._writing_since = system.clock.now()
            batches, parts = pack(entry.records for entry in entries)
            file.append(batches, parts, entries[-1].counts, entries[-1].dropped)
            self._writing_since = None
