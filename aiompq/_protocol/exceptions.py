"""Exceptions as they travel: whole if possible, and always with their traceback as text."""

from __future__ import annotations

import os
import pickle
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass
from types import FrameType

from .._errors import RemoteError, SerializationError
from .payload import Bulk, Payload, dump, load

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
INSTALLED_FOLDERS = tuple(os.path.join(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix))


@dataclass(frozen=True, slots=True)
class PackedError:
    type_name: str
    message: str
    traceback: str
    # It has the exception, or its class, args and attributes if its constructor would not do.
    payload: bytes | None


class RemoteTraceback(Exception):
    """The cause of an exception from another rank: where and how it was raised."""


def pack_error(error: BaseException, place: str) -> PackedError:
    frames = error.__traceback__
    while (
        frames and frames.tb_next and frames.tb_frame.f_code.co_filename.startswith(PACKAGE_FOLDER)
    ):
        frames = frames.tb_next
    lines = traceback.format_exception(type(error), error, frames)
    # The receiver prints the closing lines itself, when it raises the exception.
    closing = traceback.format_exception_only(error)
    if lines[-len(closing) :] == closing:
        del lines[-len(closing) :]
    text = f"{place}\n{''.join(lines)}".rstrip()
    payload = _portable(_without_local_mpi_code(error))
    return PackedError(type(error).__qualname__, _message(error), text, payload)


def unpack_error(packed: PackedError) -> Exception:
    error: Exception = RemoteError(packed.type_name, packed.message, packed.traceback)
    if packed.payload is not None:
        with suppress(Exception):
            error = _rebuild(packed.payload)
    error.__cause__ = RemoteTraceback(packed.traceback)
    return error


def release_frames(error: BaseException) -> None:
    """Free a failed job's variables now. They often lie on a cycle, and may be large."""
    seen = set()
    errors = [error]
    while errors:
        error = errors.pop()
        if id(error) not in seen:
            seen.add(id(error))
            traceback.clear_frames(error.__traceback__)
            errors += filter(None, (error.__cause__, error.__context__))
            errors += error.exceptions if isinstance(error, BaseExceptionGroup) else ()


def frames_of_the_job(frame: FrameType | None) -> list[FrameType]:
    """This frame and its callers, up to the worker's loop. Between two jobs there are none."""
    frames = []
    while frame is not None and frame.f_code.co_qualname != "Runner.run":
        frames.append(frame)
        frame = frame.f_back
    return [] if frame is None else frames


def innermost_frames(frame: FrameType | None, count: int = 3) -> tuple[str, ...]:
    """Of the job that this frame is part of, innermost first, without the library's own."""
    found = [
        f"{each.f_code.co_filename}:{each.f_lineno} in {each.f_code.co_qualname}"
        for each in frames_of_the_job(frame)
        if not each.f_code.co_filename.startswith(PACKAGE_FOLDER)
    ]
    # Deep inside an installed package, the reader also needs the line of their own that led there.
    own = [line for line in found if not line.startswith(INSTALLED_FOLDERS)][:1]
    return tuple(dict.fromkeys(found[:count] + own))


def _message(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "<str() failed>"


def _without_local_mpi_code(error: BaseException) -> BaseException:
    """Returns an MPI error as its class, with the details in a note, and others as they are.

    MPICH's error codes point into a table of the process that raised them. In any other process
    they give a garbled text.
    """
    if type(error).__module__ != "mpi4py.MPI":
        return error
    mpi = sys.modules["mpi4py.MPI"]
    code = getattr(error, "error_code", None)
    if code is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return error
    error_class = mpi.Get_error_class(code)
    # Codes above the last are the program's own, and it may have added them on every rank.
    if code == error_class or code > mpi.ERR_LASTCODE:
        return error
    general: BaseException = mpi.Exception(error_class)
    vars(general).update(vars(error))
    general.__notes__ = [str(error), *getattr(error, "__notes__", ())]
    return general


def _portable(error: BaseException) -> bytes | None:
    # Raised on the boss, these would end its program or its loop instead of failing one job.
    if not isinstance(error, Exception) or isinstance(error, (StopIteration, StopAsyncIteration)):
        return None
    of_the_right_type = None
    for form in (error, (type(error), error.args, vars(error))):
        with suppress(Exception):
            payload = _in_one_piece(dump(form, "the exception", ""))
            twin = _rebuild(payload)
            if type(twin) is type(error):
                # A constructor that formats its argument would do so twice.
                if _texts_of(twin) == _texts_of(error):
                    return payload
                of_the_right_type = of_the_right_type or payload
    return of_the_right_type


def _texts_of(error: BaseException) -> list[str]:
    return [argument for argument in error.args if isinstance(argument, str)]


def _in_one_piece(payload: Payload) -> bytes:
    # Journals keep these bytes, so the parts go in a plain list.
    if isinstance(payload, Bulk):
        return pickle.dumps(list(payload.copy().parts), 5)
    return payload


def _rebuild(payload: bytes) -> Exception:
    form = load(payload, "the exception", "")
    if isinstance(form, list):
        form = load(Bulk(tuple(form)), "the exception", "")
    if isinstance(form, tuple):
        cls, args, attributes = form
        form = cls.__new__(cls)
        form.args = args
        vars(form).update(attributes)
    if not isinstance(form, Exception):
        raise SerializationError("the exception came back as something else")
    # This fails for a frozen class, which could not be raised properly.
    form.__traceback__ = None
    return form
