"""The SQLite file: batches of records and large values as opaque bytes, and readable counts."""

from __future__ import annotations

import errno
import fcntl
import os
import shutil
import sqlite3
import stat
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

from ..._errors import JournalError
from ..._system import system

JOURNAL_VERSION = 3

_APPLICATION_ID = int.from_bytes(b"aMPQ")
_ROW_BYTES = 4 << 20  # SQLite copies a row whole, and takes 1 GB at most
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {JOURNAL_VERSION};
    CREATE TABLE log (batch INTEGER, checksum INTEGER, data BLOB);
    CREATE TABLE counts (done INTEGER, pending INTEGER, failed INTEGER, input_ended INTEGER);
    INSERT INTO counts VALUES (0, 0, 0, 0);
    COMMIT;
"""
# Part of the first write, so that an older file stays as it is until there is news for it.
_UPGRADE = (
    "CREATE TABLE IF NOT EXISTS parts (sha256 BLOB, checksum INTEGER, data BLOB)",
    "CREATE INDEX IF NOT EXISTS parts_by_sha256 ON parts (sha256)",
    "CREATE TABLE IF NOT EXISTS dropped (jobs INTEGER)",
    f"PRAGMA user_version = {JOURNAL_VERSION}",
)
_READ_TRIES = 10
_SECONDS_BETWEEN_TRIES = 0.1


class Counts(NamedTuple):
    done: int = 0
    pending: int = 0
    failed: int = 0
    input_ended: bool = False


class JournalFile:
    """Any thread may read. No query stays open, so a reader never holds up the writer."""

    _db: sqlite3.Connection

    def __init__(self, path: str) -> None:
        self.path = path
        self._real_path = os.path.realpath(path)
        self._lock = system.threads.lock()
        self._stack = ExitStack()
        self._batch_rows: list[list[int]] = []

    def close(self) -> None:
        with self._lock:
            self._stack.close()

    def counts(self) -> Counts:
        rows = self._query("SELECT * FROM counts")
        return Counts(*rows[0])

    def count_batches(self) -> int:
        """The batches that are there now can then be read."""
        self._batch_rows = []
        for row, batch in self._query("SELECT rowid, batch FROM log ORDER BY rowid"):
            if batch == len(self._batch_rows):
                self._batch_rows.append([])
            elif batch != len(self._batch_rows) - 1:
                raise JournalError(f"{self.path} is damaged: some of its records are missing")
            self._batch_rows[batch].append(row)
        return len(self._batch_rows)

    def read_batch(self, batch: int) -> bytearray:
        return self._join("log", self._batch_rows[batch])

    def read_part(self, sha256: bytes) -> bytearray:
        rows = self._query("SELECT rowid FROM parts WHERE sha256 = ? ORDER BY rowid", sha256)
        if not rows:
            raise JournalError(f"{self.path} is damaged: a large value is missing")
        return self._join("parts", [row for (row,) in rows])

    def _join(self, table: str, rows: list[int]) -> bytearray:
        whole = bytearray()
        for row in rows:
            found = self._query(f"SELECT checksum, data FROM {table} WHERE rowid = ?", row)
            if not found or crc32(found[0][1]) != found[0][0]:
                raise JournalError(f"{self.path} is damaged: a checksum is wrong")
            whole += found[0][1]
        return whole

    def _query(self, statement: str, *values: object) -> list[Any]:
        with _explained(self.path), self._lock:
            return self._db.execute(statement, values).fetchall()

    def _check_owner(self) -> None:
        if os.stat(self._real_path).st_uid != os.geteuid():
            raise JournalError(
                f"{self.path} belongs to another user, and opening it runs its pickles"
            )


class WritableFile(JournalFile):
    """Uses SQLite's rollback journal: its WAL needs shared memory, which NFS does not have."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        path = self._real_path
        self._next_batch = 0
        with _explained(path), ExitStack() as stack:
            if os.path.lexists(path):
                _check_header(path)
                self._check_owner()
            stack.enter_context(_sole_writer(path))
            os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
            # Some file systems have no modes.
            with suppress(PermissionError):
                os.chmod(path, 0o600)
            self._db = stack.enter_context(closing(_connect(path, "rw")))
            if not self._query("SELECT * FROM sqlite_master"):
                self._db.executescript(_SCHEMA)
            self._next_batch = self.count_batches()
            self._upgraded = False
            self._stack = stack.pop_all()

    def append(
        self, batches: Sequence[bytes], parts: Mapping[bytes, Any], counts: Counts, dropped: int = 0
    ) -> None:
        """All or nothing. A part that the file has already is not stored again."""
        db = self._db
        with _explained(self.path), self._lock, db:
            db.execute("UPDATE counts SET (done, pending, failed, input_ended) = (?,?,?,?)", counts)
            for statement in () if self._upgraded else _UPGRADE:
                db.execute(statement)
            db.execute("REPLACE INTO dropped (rowid, jobs) VALUES (1, ?)", [dropped])
            for sha256, part in parts.items():
                if not db.execute("SELECT 1 FROM parts WHERE sha256 = ?", [sha256]).fetchall():
                    db.executemany("INSERT INTO parts VALUES (?, ?, ?)", _rows(sha256, part))
            for batch, data in enumerate(batches, self._next_batch):
                db.executemany("INSERT INTO log VALUES (?, ?, ?)", _rows(batch, data))
        self._next_batch = self._next_batch + len(batches)
        self._upgraded = True


class ReadOnlyFile(JournalFile):
    """Opened for writing, SQLite would roll back a write whose lock this host cannot see."""

    def __init__(self, path: str, unpickling: bool) -> None:
        super().__init__(path)
        with _explained(path):
            _check_header(self._real_path)
            if not os.path.getsize(path):
                raise JournalError(f"{path} is empty")
            if unpickling:
                self._check_owner()
            self._db = self._stack.enter_context(closing(_connect(self._real_path, "ro")))

    def count_dropped(self) -> int:
        known = self._query("SELECT 1 FROM sqlite_master WHERE name = 'dropped'")
        return sum(jobs for (jobs,) in self._query("SELECT jobs FROM dropped")) if known else 0

    def _query(self, statement: str, *values: object) -> list[Any]:
        for _ in range(_READ_TRIES):
            # A write may be under way.
            with suppress(JournalError):
                return super()._query(statement, *values)
            system.clock.sleep(_SECONDS_BETWEEN_TRIES)
        # The writer has died in the middle of a write. Roll that back in a copy.
        with _explained(self.path), suppress(FileNotFoundError):
            folder = self._stack.enter_context(tempfile.TemporaryDirectory())
            for suffix in ("-journal", ""):
                shutil.copyfile(self._real_path + suffix, f"{folder}/copy{suffix}")
            self._db = self._stack.enter_context(closing(_connect(f"{folder}/copy", "rw")))
        return super()._query(statement, *values)


def read_counts(path: str | os.PathLike[str]) -> Counts:
    with closing(ReadOnlyFile(os.fsdecode(path), unpickling=False)) as file:
        return file.counts()


def _rows(key: object, data: Any) -> Iterator[tuple[object, int, memoryview]]:
    for start in range(0, len(data), _ROW_BYTES):
        piece = memoryview(data)[start : start + _ROW_BYTES]
        yield key, crc32(piece), piece


def _connect(path: str, mode: str) -> sqlite3.Connection:
    address = f"{Path(path).as_uri()}?mode={mode}"
    return sqlite3.connect(address, timeout=30, check_same_thread=False, uri=True)


def _check_header(path: str) -> None:
    """Before SQLite sees the file, because merely opening another database can change it."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise JournalError(f"{path} is not an aiompq journal: it is not a regular file")
    with open(path, "rb") as file:
        header = file.read(100)
    if not header:
        return
    if (
        not header.startswith(b"SQLite format 3\0")
        or int.from_bytes(header[68:72]) != _APPLICATION_ID
    ):
        raise JournalError(f"{path} is not an aiompq journal. It has been left as it is.")
    if (version := int.from_bytes(header[60:64])) > JOURNAL_VERSION:
        raise JournalError(f"{path} has journal format {version}, which needs a newer aiompq")


@contextmanager
def _sole_writer(path: str) -> Iterator[None]:
    """The lock is on a file of its own: on NFS it would collide with SQLite's."""
    lock = f"{path}.lock"
    fd = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(fd).st_ino != os.stat(lock).st_ino:
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise JournalError(
                f"{path} is in use by another run, or by another queue, executor or calls"
            ) from None
        except OSError as error:
            if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise JournalError(
                    f"{path} needs a file system with locks (Lustre: `-o flock`)"
                ) from error
            raise
        try:
            yield
        finally:
            with suppress(OSError):
                os.unlink(lock)
    finally:
        os.close(fd)


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        hint = " Is the disk or a quota full?" if "I/O" in str(error) else ""
        raise JournalError(f"cannot use the journal {path}: {error}.{hint}") from error
