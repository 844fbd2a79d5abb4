"""The SQLite file: groups of records as opaque bytes, and counts that need no unpickling."""

from __future__ import annotations

import errno
import fcntl
import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import groupby
from typing import NamedTuple
from zlib import crc32

from ..._errors import JournalError

JOURNAL_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"aMPQ")
_PART_BYTES = 64 << 20  # SQLite's limit for one value is 1 GB
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {JOURNAL_VERSION};
    CREATE TABLE log (batch INTEGER, checksum INTEGER, data BLOB);
    CREATE TABLE counts (done INTEGER, pending INTEGER, failed INTEGER, input_ended INTEGER);
    INSERT INTO counts VALUES (0, 0, 0, 0);
    COMMIT;
"""


class Counts(NamedTuple):
    done: int = 0
    pending: int = 0
    failed: int = 0
    input_ended: bool = False


class JournalFile:
    """Uses SQLite's rollback journal: its WAL needs shared memory, which NFS does not have."""

    def __init__(self, path: str) -> None:
        self._path = path = os.path.realpath(path)
        self._batch = 0
        with _explained(path), ExitStack() as stack:
            if os.path.lexists(path):
                _check_header(path)
                if os.stat(path).st_uid != os.geteuid():
                    raise JournalError(
                        f"{path} belongs to another user, and opening it runs its pickles"
                    )
            stack.enter_context(_sole_writer(path))
            os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
            with suppress(PermissionError):  # some file systems have no modes
                os.chmod(path, 0o600)
            self._db = stack.enter_context(closing(_connect(path)))
            if not self._db.execute("SELECT * FROM sqlite_master").fetchall():
                self._db.executescript(_SCHEMA)
            self.close = stack.pop_all().close

    def read(self) -> Iterator[bytes]:
        with _explained(self._path):
            rows = self._db.execute("SELECT batch, checksum, data FROM log ORDER BY rowid")
            for batch, group in groupby(rows, key=lambda row: row[0]):
                parts = list(group)
                if batch != self._batch or any(crc32(data) != sum for _, sum, data in parts):
                    raise JournalError(f"{self._path} is damaged: a checksum is wrong")
                self._batch += 1
                yield b"".join(data for *_, data in parts)

    def append(self, data: bytes, counts: Counts) -> None:
        parts = [memoryview(data)[at : at + _PART_BYTES] for at in range(0, len(data), _PART_BYTES)]
        with _explained(self._path), self._db:
            self._db.executemany(
                "INSERT INTO log VALUES (?, ?, ?)", [(self._batch, crc32(p), p) for p in parts]
            )
            self._db.execute(
                "UPDATE counts SET (done, pending, failed, input_ended) = (?, ?, ?, ?)", counts
            )
        self._batch += 1


def read_counts(path: str) -> Counts:
    with _explained(path):
        _check_header(path)
        if not os.path.getsize(path):
            raise JournalError(f"{path} is empty")
        with closing(_connect(path)) as db:
            return Counts(*db.execute("SELECT * FROM counts").fetchone())


def _connect(path: str) -> sqlite3.Connection:
    return sqlite3.connect(os.path.abspath(path), timeout=30, check_same_thread=False)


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
            raise JournalError(f"{path} is in use by another run, or by another queue") from None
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
