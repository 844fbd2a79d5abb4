"""Writes a journal's records as batches of bytes, and reads them back."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Iterable, Iterator
from hashlib import sha256
from itertools import chain
from typing import Any

from ..._errors import JournalError
from ..._protocol.payload import OUT_OF_BAND_BYTES, Bulk, Repeated
from .file import JournalFile
from .format1 import Format1
from .record_types import Event, Record, events_of, from_stored, to_stored

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

_BATCH_BYTES = 256 * 1024


class ForeignCode(JournalError):
    """Code for another version of Python, which could crash this one."""


def freeze(value: Any) -> Any:
    """Copies a large value: the program may change its arrays before they are written."""
    if type(value) is not Bulk:
        return value
    parts = (p if type(p) in (bytes, Repeated) else bytes(memoryview(p)) for p in value.parts)
    return Bulk(tuple(parts), value.pickles)


def pack(groups: Iterable[list[Record]]) -> tuple[list[bytes], dict[bytes, Any]]:
    """Batches, each a few pickles in a row, and the large parts that they name by SHA-256."""
    files: list[io.BytesIO] = []
    parts: dict[bytes, Any] = {}

    def store(part: Any) -> Any:
        if len(part) < OUT_OF_BAND_BYTES:
            return part
        name = getattr(part, "sha256", None) or sha256(part).digest()
        if type(part) is Repeated:
            part.sha256 = name
        parts[name] = part
        return (name,)

    table: Any = {Bulk: lambda bulk: (list, ([bulk.pickles, *map(store, bulk.parts)],))}
    for records in groups:
        if not files or files[-1].tell() > _BATCH_BYTES:
            files.append(io.BytesIO())
            pickler = pickle.Pickler(files[-1], 5)
            pickler.dispatch_table = table
        pickler.dump(list(map(to_stored, records)))
    return [file.getvalue() for file in files], parts


class RecordReader:
    """Reads the batches of a file, in the present format."""

    def __init__(self, file: JournalFile) -> None:
        self.file = file
        self.batches = file.count_batches()
        self._format1 = Format1()

    def records(self, batch: int) -> Iterator[Record]:
        return chain.from_iterable(self.frames(batch))

    def frames(self, batch: int) -> Iterator[list[Record]]:
        """The records of each were sealed together."""
        data = self.file.read_batch(batch)
        stream = io.BytesIO(data)
        unpickler = pickle.Unpickler(stream)
        while stream.tell() < len(data):
            yield list(map(self._read, unpickler.load()))

    def _read(self, stored: tuple[Any, ...]) -> Record:
        translated = self._format1.translate(stored)
        return from_stored(stored) if translated is None else translated

    def thaw(self, stored: Any, python: str | None) -> Any:
        """The payload again. `python` is the version that stored it, if that is known."""
        pickles: Iterable[Any] = [stored] if type(stored) is bytes else ()
        if type(stored) is list:
            count, *names = stored if type(stored[0]) is int else [1, *stored]
            parts = [self.file.read_part(*p) if type(p) is tuple else bytearray(p) for p in names]
            stored = Bulk(tuple(parts), count)
            pickles = parts[:count]
        if python not in (PYTHON, None) and any(map(_has_code, pickles)):
            raise ForeignCode(
                f"the journal {self.file.path} holds a lambda, a nested function or a local class "
                f"as code for Python {python}, which Python {PYTHON} cannot run. "
                f"Use Python {python}."
            )
        return stored

    def events(self, batch: int) -> list[Event]:
        return [event for record in self.records(batch) for event in events_of(record)]


def _has_code(data: bytes | bytearray) -> bool:
    """cloudpickle names this type for each function that it sends whole. Pickles share a memo."""
    return b"CodeType" in data and b"_builtin_type" in data
