"""Users' values as bytes: pickle 5, large buffers out of band, cloudpickle as the fallback."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any, TypeAlias

import cloudpickle

from .._errors import SerializationError
from .definitions import check_not_redefined

OUT_OF_BAND_BYTES = 32 * 1024

# These cannot change and cannot fail to unpickle, so they need no pickle of their own.
NUMBERS = frozenset({int, float, bool, type(None)})


@dataclass(frozen=True, slots=True)
class Bulk:
    """A large pickle and its buffers. None of the parts is copied into a frame."""

    parts: tuple[Any, ...]
    # The parts that are pickles. They share one memo, and the last one holds the value.
    pickles: int = 1

    def __reduce__(self) -> tuple[Any, ...]:
        # A number stands for a buffer that the receiver has already.
        return Bulk, (
            tuple(p if type(p) is int else pickle.PickleBuffer(p) for p in self.parts),
            self.pickles,
        )

    def __len__(self) -> int:
        return sum(memoryview(part).nbytes for part in self.parts)

    def copy(self) -> Bulk:
        return Bulk(tuple(bytearray(memoryview(part)) for part in self.parts), self.pickles)


class Repeated(bytearray):
    """A part that many payloads have in common. It is never changed, so `load` copies it."""

    number = 0
    sha256: bytes | None = None  # once a journal has needed it


Payload: TypeAlias = bytes | Bulk
Value: TypeAlias = Payload | int | float | None


def dump(value: object, role: str, owner: str, apart: Sequence[object] = ()) -> Payload:
    """Pickle `value`. A `Bulk` points into the value's own buffers until it is copied.

    `role` and `owner` word the error, as in "the result of" and a function's name. Members of
    the value that are listed in `apart` get parts of their own, which other payloads may repeat.
    """
    try:
        try:
            return _dump_with(_Pickler, value, apart)
        except RecursionError:
            raise
        except Exception:
            return _dump_with(_CloudPickler, value, apart)
    except Exception as error:
        raise SerializationError(
            f"cannot send {role} {owner}: {type(error).__name__}: {error}"
        ) from error


def load(payload: Payload, role: str, owner: str) -> Any:
    try:
        if isinstance(payload, bytes):
            return pickle.loads(payload)
        pickles, rest = payload.parts[: payload.pickles], payload.parts[payload.pickles :]
        buffers = [bytearray(part) if type(part) is Repeated else part for part in rest]
        if len(pickles) == 1:
            return pickle.loads(pickles[0], buffers=buffers)
        unpickler = pickle.Unpickler(io.BytesIO(b"".join(pickles)), buffers=buffers)
        return [unpickler.load() for _ in pickles][-1]
    except (Exception, SystemExit) as error:
        raise SerializationError(
            f"cannot unpickle {role} {owner}: {type(error).__name__}: {error}"
        ) from error


def dump_value(value: Any, role: str, owner: str) -> Value:
    return value if type(value) in NUMBERS else dump(value, role, owner)


def load_value(value: Value, role: str, owner: str) -> Any:
    return load(value, role, owner) if isinstance(value, (bytes, Bulk)) else value


def weigh(values: list[Any], code: Payload | None = None) -> int:
    """About the bytes that these encoded values or arguments take in a frame."""
    if NUMBERS.issuperset(map(type, values)):
        return len(code or b"") + 8 * len(values)
    return len(code or b"") + sum(
        8 if type(value) in NUMBERS else 8 * len(value) if type(value) is tuple else len(value)
        for value in values
    )


def is_importable(named: Any) -> bool:
    """Whether the module that defines this function or class holds it under its own name."""
    module = sys.modules.get(getattr(named, "__module__", None) or "")
    return getattr(module, getattr(named, "__qualname__", ""), None) is named


def _dump_with(
    kind: Callable[..., pickle.Pickler], value: object, apart: Sequence[object]
) -> Payload:
    buffers: list[memoryview] = []

    def keep_in_band(buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if view.nbytes < OUT_OF_BAND_BYTES:
            return True
        # Read-only pages, such as a shared value's, cannot be sent on every network.
        buffers.append(memoryview(bytes(view)) if view.readonly else view)
        return False

    file, pickles = io.BytesIO(), []
    pickler = kind(file, 5, buffer_callback=keep_in_band)
    for member in apart:
        pickler.dump(member)
        pickles.append(file.getvalue())
        file.seek(0)
        file.truncate()
    pickler.dump(value)
    data = file.getvalue()
    if buffers or pickles or len(data) >= OUT_OF_BAND_BYTES:
        return Bulk((*pickles, data, *buffers), len(pickles) + 1)
    return data


def _reduce_array(value: Any) -> Any:
    """numpy would send a read-only array as read-only, and a strided one inside the pickle."""
    if type(value).__name__ == "ndarray" and type(value).__module__ == "numpy":
        flags = value.flags
        if not (flags.writeable and flags.forc) and not value.dtype.hasobject:
            return value.copy(order="A").__reduce_ex__(5)
    return NotImplemented


def _reduce_special(value: Any) -> Any:
    if isinstance(value, (type, FunctionType)):
        check_not_redefined(value)
        return NotImplemented
    return _reduce_array(value)


class _Pickler(pickle.Pickler):
    reducer_override = staticmethod(_reduce_special)


class _CloudPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Every rank runs the main script. A copy of its classes would break isinstance.
        if isinstance(value, (type, FunctionType)) and is_importable(value):
            if value.__module__ == "__main__":
                check_not_redefined(value)
                return NotImplemented
        elif (reduced := _reduce_array(value)) is not NotImplemented:
            return reduced
        return super().reducer_override(value)
