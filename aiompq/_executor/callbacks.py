"""Keeps the callbacks of one executor's futures off a boss's thread that other executors share.

A callback may wait for another executor, as joblib's does when it reads its input from one.
"""

from __future__ import annotations

import concurrent.futures
from collections.abc import Callable
from functools import partial
from queue import Queue
from threading import Thread
from typing import Any, TypeVar

from .._system import system
from .futures import log

T = TypeVar("T")


class CallbackThread:
    """It is started for the first callback. Only the boss's thread gives it work."""

    def __init__(self, is_on_the_boss_thread: Callable[[], bool]) -> None:
        self._is_on_the_boss_thread = is_on_the_boss_thread
        self._work: Queue[Callable[[], object] | None] | None = None
        self._ident: int | None = None
        self._thread: Thread | None = None

    @property
    def has_started(self) -> bool:
        return self._work is not None

    def is_calling(self) -> bool:
        return system.threads.ident() == self._ident

    def call_back(self, callback: Callable[[Any], object], future: Future[Any]) -> None:
        if self._is_on_the_boss_thread():
            self.put(partial(_call_and_log, callback, future))
        else:
            callback(future)

    def put(self, work: Callable[[], object]) -> None:
        if self._work is None:
            self._work = system.threads.queue()
            self._thread = system.threads.start(partial(self._run, self._work), "aiompq-callbacks")
        self._work.put(work)

    def end_after_its_work(self) -> None:
        if self._work is not None:
            self._work.put(None)

    def wait_for_its_end(self) -> None:
        if self._thread is not None:
            self._thread.join()

    def _run(self, queue: Queue[Callable[[], object] | None]) -> None:
        self._ident = system.threads.ident()
        while (work := queue.get()) is not None:
            work()
            del work  # It would keep a future's result alive.
        self._ident = None  # A later thread may get the same one.


class QuickCallback(partial[object]):
    """It is the library's own and waits for nothing, so it needs no other thread."""


class Future(concurrent.futures.Future[T]):
    def __init__(self, callback_thread: CallbackThread | None) -> None:
        """With no `callback_thread`, it calls back as any future does."""
        super().__init__()
        self._callback_thread = callback_thread

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        thread = None if isinstance(fn, QuickCallback) else self._callback_thread
        super().add_done_callback(fn if thread is None else partial(thread.call_back, fn))


def _call_and_log(callback: Callable[[Any], object], future: Future[Any]) -> None:
    try:
        callback(future)
    except BaseException:
        log.exception("exception calling callback for %r", future)
