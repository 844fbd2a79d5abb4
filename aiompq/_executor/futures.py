"""Completes an executor's futures, which other threads wait on."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, Protocol

from .._boss.jobs.calls import Call
from .._errors import CtrlC, RemoteError
from .._job import Job

log = logging.getLogger("concurrent.futures")


class Owner(Protocol):
    def future_is_ending(self, error: BaseException | None) -> None:
        """Nobody has seen its outcome yet."""

    def future_is_done(self) -> None:
        """Its callbacks have run, or have been passed to their thread."""


class FutureCall(Call):
    def __init__(self, future: Future[Any], job: Job[Any], is_early: bool, owner: Owner) -> None:
        self._future = future
        # An argument may own something that the job needs, such as a temporary folder.
        self._job: Job[Any] | None = job
        self._owner = owner
        # It was taken for a tiny job, so its future counts as running long before its turn.
        self.is_early = is_early

    def ended(self, error: BaseException | None) -> None:
        self.group = None
        self._job = None
        if error is not None:
            error = as_a_pool_would_raise(error)
        self._owner.future_is_ending(error)
        settle(self._future, self.value, error)
        self._owner.future_is_done()

    def cancel(self) -> None:
        """It is for a job that has not started after all. `Future` has no public way back."""
        self._owner.future_is_ending(None)
        self._future._state = "PENDING"
        with logging_exits(self._future):
            self._future.cancel()
        self._future.set_running_or_notify_cancel()
        self._owner.future_is_done()


class RemoteInterrupt(RemoteError, KeyboardInterrupt):
    """A job has raised `KeyboardInterrupt` by itself."""


def as_a_pool_would_raise(error: BaseException) -> BaseException:
    interrupt: KeyboardInterrupt
    if isinstance(error, RemoteError) and error.type_name == CtrlC.__name__:
        interrupt = KeyboardInterrupt()
    elif isinstance(error, RemoteError) and error.type_name == KeyboardInterrupt.__name__:
        interrupt = RemoteInterrupt(error.type_name, error.message, error.traceback)
    else:
        return error
    interrupt.__cause__ = error.__cause__
    return interrupt


def settle(future: Future[Any], value: object, error: BaseException | None) -> None:
    with logging_exits(future):
        if error is None:
            future.set_result(value)
        else:
            future.set_exception(error)


@contextmanager
def logging_exits(future: Future[Any]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        # A future itself logs only ordinary exceptions from its callbacks.
        log.exception("a callback of %r raised", future)
