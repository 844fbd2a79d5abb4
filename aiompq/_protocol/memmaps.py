"""Sends an array that lies in a mapped file as its place in that file, so that writes arrive.

That is safe only under one kernel. A network file system writes back whole pages, so two hosts that
write neighbouring elements would undo each other's work. Elsewhere the array is a read-only copy.
"""

from __future__ import annotations

import mmap
import os
import sys
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from .._errors import SerializationError
from .._system import PerProcess, system

_READ_ONLY_NOTE = (
    "An array in shared memory, or a numpy.memmap whose file this worker cannot map, arrives as a "
    "read-only copy, because writes to it would be lost. Return the values instead, or pass the "
    "SharedMemory or the RawArray itself to an initializer, and make the array there."
)
# It has those that are still in use, by their `id`.
_read_only_copies = PerProcess(WeakValueDictionary[int, Any])


class File(NamedTuple):
    path: str
    kernel: str
    device: int
    inode: int

    @classmethod
    def at(cls, path: str) -> File:
        status = os.stat(path)
        return cls(path, system.machine.kernel_identity(), status.st_dev, status.st_ino)

    def is_within_reach(self) -> bool:
        try:
            return File.at(self.path) == self
        except OSError:
            return False


class Place(NamedTuple):
    """Where in a file an array lies."""

    file: File
    mode: str
    start: int  # It is that of the lowest element, which is not the first if a stride is negative.
    dtype: Any
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    is_temporary: bool = False  # The file is only a carrier, which ends with the call.


def is_an_array(value: object) -> bool:
    numpy = sys.modules.get("numpy")
    # Half-imported numpy has neither name, and then there is no array yet.
    return type(value) in (getattr(numpy, "ndarray", None), getattr(numpy, "memmap", None))


def reduce_argument(array: Any, may_leave_the_host: bool) -> Any:
    """Returns `NotImplemented` if the array is not one whose file matters."""
    whole = _memmap_behind(array)
    if whole is None or whole.mode == "c" or not array.size:
        return NotImplemented
    place = _place_of(array, whole)
    if place is None:
        return _copy, (_plain_copy(array), whole.mode != "r")
    return map_or_copy, (place, _plain_copy(array) if may_leave_the_host else None)


def reduce_as_a_fork_would(array: Any) -> Any:
    """It is for a child's globals and initializer. A forked child's writes to those arrive."""
    if _memmap_behind(array) is None and array.flags.writeable and _is_in_shared_memory(array):
        return _copy, (_plain_copy(array), True)
    return reduce_argument(array, may_leave_the_host=False)


def explain_read_only(error: BaseException) -> None:
    is_a_refused_write = isinstance(error, ValueError) and "read-only" in str(error)
    if is_a_refused_write and _read_only_copies.get():
        error.add_note(_READ_ONLY_NOTE)


def reduce_result(value: Any, may_leave_the_host: bool) -> Any:
    whole = _memmap_behind(value) if is_an_array(value) else None
    if whole is None:
        return NotImplemented
    is_shared = whole.mode != "c" and not getattr(whole, "is_temporary", False) and value.size
    place = _place_of(value, whole) if is_shared else None
    if place is None:
        return _copy, (_plain_copy(value), False)
    return map_or_copy, (place, _plain_copy(value) if may_leave_the_host else None)


def map_or_copy(place: Place, copy: Any) -> Any:
    if place.file.is_within_reach():
        return _map(place)
    if copy is None:
        raise SerializationError(
            f"the file of a numpy.memmap, {place.file.path}, is not the same one here"
        )
    return _copy(copy, is_read_only=place.mode != "r")


def _copy(array: Any, is_read_only: bool) -> Any:
    if is_read_only:
        array.flags.writeable = False
        _read_only_copies.get()[id(array)] = array
    return array


def _plain_copy(array: Any) -> Any:
    return sys.modules["numpy"].array(array, order="A")


def _map(place: Place) -> Any:
    import numpy as np

    below, length = _extent(place.shape, place.strides, place.dtype.itemsize)
    mode: Any = place.mode
    whole: Any = np.memmap(place.file.path, np.uint8, mode, place.start, length)
    whole.is_temporary = place.is_temporary
    array: Any = np.ndarray.__new__(
        np.memmap, place.shape, place.dtype, whole, below, place.strides
    )
    # This gives it the `filename` and the `flush` of a slice.
    array.__array_finalize__(whole)
    return array


def _memmap_behind(array: Any) -> Any:
    while array is not None and not isinstance(getattr(array, "base", None), mmap.mmap):
        array = getattr(array, "base", None)
    return array if isinstance(array, sys.modules["numpy"].memmap) else None


def _is_in_shared_memory(array: Any) -> bool:
    owner = array
    while isinstance(owner, sys.modules["numpy"].ndarray | memoryview):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    return isinstance(owner, mmap.mmap) or is_a_raw_array(owner)


def is_a_raw_array(value: object) -> bool:
    """`RawValue` and `RawArray` are plain objects of ctypes, apart from this mark."""
    is_of_ctypes = any(cls.__module__ == "_ctypes" for cls in type(value).__mro__)
    return is_of_ctypes and hasattr(value, "_wrapper")


def _place_of(array: Any, whole: Any) -> Place | None:
    """Returns None if the file has no name any more."""
    try:
        file = File.at(os.fspath(whole.filename))
    except (OSError, TypeError):
        return None
    below, _ = _extent(array.shape, array.strides, array.itemsize)
    start = whole.offset + _address(array) - below - _address(whole)
    # Opening it with "w+" again would empty it.
    mode = "r+" if whole.mode != "r" and array.flags.writeable else "r"
    return Place(file, mode, start, array.dtype, array.shape, array.strides)


def _address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def _extent(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> tuple[int, int]:
    """The bytes below the first element, and those from the lowest to the end of the highest."""
    reaches = [(length - 1) * stride for length, stride in zip(shape, strides, strict=True)]
    below = -sum(reach for reach in reaches if reach < 0)
    return below, sum(map(abs, reaches)) + itemsize
