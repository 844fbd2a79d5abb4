"""Writes each large array of a call to a temporary file once, for the children to map.

On Linux the files have no name, so no kill can leave one behind.
"""

from __future__ import annotations

import os
import sys
import tempfile
import weakref
from collections import OrderedDict
from typing import IO, Any, NamedTuple

from .._protocol.memmaps import File, Place
from .._system import system

_ALIGNMENT = 64
# Each takes a descriptor. Older ones stay open only for as long as a batch needs them.
_MOST_REMEMBERED = 32


class Carrier:
    """A temporary file, which ends with this object."""

    def __init__(self, folder: str | None) -> None:
        can_be_nameless = sys.platform == "linux" and os.access("/proc/self/fd", os.R_OK)
        self._file: IO[bytes]
        if not can_be_nameless:
            self._file = tempfile.NamedTemporaryFile(dir=folder)  # noqa: SIM115
        elif folder is None:
            self._file = open(os.memfd_create("aiompq-joblib"), "wb")  # noqa: SIM115
        else:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        system.process.when_collected(self, self._file.close)
        through_proc = f"/proc/{system.process.pid()}/fd/{self._file.fileno()}"
        self.file = File.at(through_proc if can_be_nameless else self._file.name)
        self._end = 0

    def append(self, data: Any) -> int:
        """Returns where it begins."""
        start = self._end + -self._end % _ALIGNMENT
        written = 0
        while written < len(data):
            written += os.pwrite(self._file.fileno(), data[written:], start + written)
        self._end = start + written
        return start


class _Staged(NamedTuple):
    array: weakref.ref[Any]
    place: Place
    carrier: Carrier


class Stage:
    """It lasts for one call, because the program may change an array between two."""

    def __init__(self, folder: str | None, mode: str) -> None:
        self._folder = folder
        # Each batch can write to its own pages, as it could to a copy.
        self._mode = {"r": "c", "w+": "r+"}.get(mode, mode)
        self._staged: OrderedDict[int, _Staged] = OrderedDict()
        self._of_this_batch: Carrier | None = None
        self._needed: list[Carrier] = []

    def place_of(self, array: Any) -> Place:
        """Raises `OSError` if there is no room."""
        staged = self._staged.pop(id(array), None)
        if staged is None or staged.array() is not array:
            staged = self._write(array)
        self._staged[id(array)] = staged
        self._needed.append(staged.carrier)
        return staged.place

    def end_batch(self) -> list[Carrier]:
        """Returns what has to be kept until that batch has run."""
        needed = self._needed
        self._needed = []
        self._of_this_batch = None
        for key in [key for key, staged in self._staged.items() if staged.array() is None]:
            del self._staged[key]
        while len({id(staged.carrier) for staged in self._staged.values()}) > _MOST_REMEMBERED:
            self._staged.popitem(last=False)
        return needed

    def _write(self, array: Any) -> _Staged:
        if self._of_this_batch is None:
            if self._folder is not None:
                os.makedirs(self._folder, exist_ok=True)
            self._of_this_batch = Carrier(self._folder)
        carrier = self._of_this_batch
        packed = array if array.flags.forc else array.copy()
        start = carrier.append(packed.ravel("K").view("u1"))
        place = Place(
            carrier.file, self._mode, start, array.dtype, array.shape, packed.strides, True
        )
        return _Staged(weakref.ref(array), place, carrier)
