"""Users' values as they travel. No other package knows this encoding.

Each value is encoded by itself and at once. So a job gets its own copy, a later change does not
reach it, and a value that cannot be pickled or unpickled fails no other. Numbers and short strings
cannot change or fail, so they stand for themselves. Anything else is a pickle, with its large
buffers out of band, and with cloudpickle as the fallback.
"""

from __future__ import annotations

import functools
import io
import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FunctionType, GeneratorType, SimpleNamespace
from typing import Any, NamedTuple, TypeAlias, cast

from .._errors import SerializationError
from .definitions import check_not_redefined

OUT_OF_BAND_BYTES = 32 * 1024

_NUMBERS = frozenset({int, float, bool, type(None)})
_LONGEST_BARE_STRING = 1024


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


def view_of(buffer: pickle.PickleBuffer) -> memoryview:
    """Its bytes, in a view that does not borrow from another memoryview.

    Python 3.11 crashes if its garbage collector finds a memoryview in a cycle with a borrower,
    as it could among the unsent frames of a transport that has been given up.
    """
    view = buffer.raw()
    lender = view.obj
    if isinstance(lender, memoryview) and lender.c_contiguous and lender.nbytes:
        return lender.cast("B")
    return view


class Repeated(bytearray):
    """A part that many payloads have in common. It is never changed, so `load` copies it."""

    number = 0
    sha256: bytes | None = None  # It is set once a journal has needed it.


class KeptKey(NamedTuple):
    first_keeper: int
    number: int


@dataclass(frozen=True)
class Kept:
    """Stands for a job's arguments, which a worker keeps."""

    key: KeptKey

    def __len__(self) -> int:
        return 128


Payload: TypeAlias = bytes | Bulk
Value: TypeAlias = Payload | str | int | float | None


def dump(value: object, role: str, owner: str, apart: Sequence[object] = ()) -> Payload:
    """Pickle `value`. A `Bulk` points into the value's own buffers until it is copied.

    `role` and `owner` word the error, as in "the result of" and a function's name. Members of
    the value that are listed in `apart` get parts of their own, which other payloads may repeat.
    """
    try:
        writer = _idle_writers.pop()
    except IndexError:
        writer = _Writer(_Pickler)
    try:
        if apart:
            return writer.dump_in_parts(value, apart)
        writer.dump(value)
        pieces = writer.pieces
        if len(pieces) > 1 or writer.buffers or len(pieces[0]) > _LONGEST_BARE_STRING:
            # This writer is not used again, because a large memo is slow to clear.
            return writer.payload([])
        writer.clear_memo()
        data: bytes = pieces.pop()
        _idle_writers.append(writer)
        return data
    except Exception as error:
        failure = error
    try:
        if isinstance(failure, RecursionError):
            raise failure
        return _Writer(_fallback_pickler()).dump_in_parts(value, apart)
    except Exception as error:
        raise _cannot_send(value, role, owner, error) from error
    finally:
        del failure  # Its traceback holds this frame, and so the value.


def dump_with(reducer: Callable[[Any], Any], value: object, role: str, owner: str) -> Payload:
    """As `dump`. `reducer` sees each object first, as a pickler's `reducer_override` does."""
    try:
        try:
            return _Writer(_with_reducer(_Pickler, reducer)).dump_in_parts(value, ())
        except RecursionError:
            raise
        except Exception:
            return _Writer(_with_reducer(_fallback_pickler(), reducer)).dump_in_parts(value, ())
    except Exception as error:
        raise _cannot_send(value, role, owner, error) from error


def _cannot_send(value: object, role: str, owner: str, cause: Exception) -> SerializationError:
    text = f"cannot send {role} {owner}: {type(cause).__name__}: {cause}"
    if isinstance(value, GeneratorType):
        text += ". Make it a list. A job that yields can send each item with worker.tell instead."
    return SerializationError(text)


def load(payload: Payload, role: str, owner: str) -> Any:
    try:
        if isinstance(payload, bytes):
            return pickle.loads(payload)
        pickles = payload.parts[: payload.pickles]
        rest = payload.parts[payload.pickles :]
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
    cls = type(value)
    if cls in _NUMBERS or (cls is str and len(value) < _LONGEST_BARE_STRING):
        return value  # type: ignore[no-any-return]
    return dump(value, role, owner)


def load_value(value: Value, role: str, owner: str) -> Any:
    return load(value, role, owner) if type(value) is bytes or type(value) is Bulk else value


def load_values(values: list[Value], role: str, owner: str) -> list[Any]:
    """Raises if any of them cannot be unpickled. `load_value` then tells which."""
    try:
        return [
            pickle.loads(v) if type(v) is bytes else load(v, role, owner) if type(v) is Bulk else v
            for v in values
        ]
    except (Exception, SystemExit):
        return [load_value(value, role, owner) for value in values]


def captured(value: Any) -> Any:
    """An encoded value that no longer points into the program's own arrays."""
    return value.copy() if type(value) is Bulk else value


def size_of(value: Any) -> int:
    """About the bytes that an encoded value takes in a frame."""
    return 8 if type(value) in _NUMBERS else len(value)


def weigh(values: list[Any], code: Payload | None = None) -> int:
    sizes = [8 if type(value) in _NUMBERS else len(value) for value in values]
    return len(code or b"") + sum(sizes)


def is_importable(named: Any) -> bool:
    """Whether the module that defines this function or class holds it under its own name."""
    module = sys.modules.get(getattr(named, "__module__", None) or "")
    return getattr(module, getattr(named, "__qualname__", ""), None) is named


class _Writer:
    """A pickler and its output. To set one up takes longer than to pickle a small value."""

    def __init__(self, kind: Callable[..., pickle.Pickler]) -> None:
        pieces: list[Any] = []
        buffers: list[memoryview] = []
        self.pieces = pieces
        self.buffers = buffers

        def keep_in_band(buffer: pickle.PickleBuffer) -> bool:
            view = view_of(buffer)
            if view.nbytes < OUT_OF_BAND_BYTES:
                return True
            # Read-only pages, such as a shared value's, cannot be sent on every network.
            buffers.append(memoryview(bytes(view)) if view.readonly else view)
            return False

        pickler = kind(SimpleNamespace(write=pieces.append), 5, buffer_callback=keep_in_band)
        self.dump = pickler.dump
        self.clear_memo = pickler.clear_memo

    def dump_in_parts(self, value: object, apart: Sequence[object]) -> Payload:
        pickles = []
        for member in apart:
            self.dump(member)
            pickles.append(b"".join(self.pieces))
            self.pieces.clear()
        self.dump(value)
        return self.payload(pickles)

    def payload(self, earlier: list[bytes]) -> Payload:
        data = b"".join(self.pieces)
        if self.buffers or earlier or len(data) >= OUT_OF_BAND_BYTES:
            return Bulk((*earlier, data, *self.buffers), len(earlier) + 1)
        return data


_idle_writers: list[_Writer] = []
_ordinary_classes: set[type] = set()


def _reduce_special(value: Any) -> Any:
    """Called for each object that is not of a built-in type."""
    cls = type(value)
    if cls in _ordinary_classes:
        return NotImplemented
    if cls is FunctionType or isinstance(value, type):
        check_not_redefined(value)
    elif cls.__module__ == "numpy":
        return _reduce_numpy(value, sys.modules["numpy"])
    elif cls.__module__ == "multiprocessing.connection" and cls.__name__ == "Connection":
        # Its plain pickle is the number of a descriptor, which means another file elsewhere.
        return sys.modules[cls.__module__].reduce_connection(value)
    elif len(_ordinary_classes) < 1000:
        _ordinary_classes.add(cls)
    return NotImplemented


def _reduce_numpy(value: Any, np: Any) -> Any:
    """numpy's own pickles describe the dtype at length, which takes most of a small one's time."""
    if type(value) is np.ndarray and not (dtype := value.dtype).hasobject:
        if value.nbytes < OUT_OF_BAND_BYTES and dtype.isbuiltin == 1 and dtype.kind in "biufc":
            order = "F" if value.flags.fnc else "C"
            data = bytearray(value.tobytes(order))
            return np.ndarray, (value.shape, dtype.char, data, 0, None, order)
        # numpy would send a read-only array as read-only, and a strided one inside the pickle.
        if not (value.flags.writeable and value.flags.forc):
            return value.copy(order="A").__reduce_ex__(5)
    elif type(value) is np.float64 or (isinstance(value, np.integer) and value.dtype.kind != "m"):
        return type(value), (value.item(),)
    return NotImplemented


class _Pickler(pickle.Pickler):
    reducer_override = staticmethod(_reduce_special)


def _with_reducer(kind: Any, reducer: Callable[[Any], Any]) -> Callable[..., pickle.Pickler]:
    def make(*arguments: Any, **keywords: Any) -> pickle.Pickler:
        pickler = _open_to_a_reducer(kind)(*arguments, **keywords)
        pickler.reducer = reducer
        return cast(pickle.Pickler, pickler)

    return make


@functools.cache
def _open_to_a_reducer(kind: Any) -> Any:
    class Pickler(kind):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            reduced = self.reducer(value)
            return super().reducer_override(value) if reduced is NotImplemented else reduced

    return Pickler


@functools.cache
def _fallback_pickler() -> type[pickle.Pickler]:
    from .by_value import CodePickler

    class FallbackPickler(CodePickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = _reduce_special(value)
            # Every rank runs the main script. A copy of its classes would break isinstance.
            of_script = isinstance(value, (type, FunctionType)) and value.__module__ == "__main__"
            if reduced is not NotImplemented or (of_script and is_importable(value)):
                return reduced
            return super().reducer_override(value)

    return FallbackPickler
