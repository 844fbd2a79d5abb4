"""The futures of an executor that has a journal. Each is one journalled call."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from .._boss.jobs.calls import Call
from .._boss.journal.of_calls import CallJournal, JournalledCall
from .._errors import AiompqError
from .._job import Job
from .callbacks import CallbackThread
from .futures import Owner, as_a_pool_would_raise
from .turnstile import GatedFuture, Turnstile


class JournalledFutures:
    """`new_future` and `complete_all` are for any thread, and the rest for the boss's."""

    def __init__(
        self,
        journal: CallJournal,
        owner: Owner,
        on_the_boss_thread: Callable[[Callable[[], None]], None],
    ) -> None:
        self._journal = journal
        self._owner = owner
        self._on_the_boss_thread = on_the_boss_thread
        self._turnstile = Turnstile(self._call_later)
        self._calls: dict[GatedFuture[Any], JournalledCall] = {}

    def new_future(self, callback_thread: CallbackThread | None) -> GatedFuture[Any]:
        return GatedFuture(self._turnstile, callback_thread, self._note_cancelled)

    def complete_all(self) -> None:
        self._turnstile.open()

    def start(self, future: GatedFuture[Any], job: Job[Any]) -> None:
        """Even one that has been cancelled is given, because a replay may be waiting for that."""
        caller = _Caller(job, partial(self._end, future))
        try:
            self._calls[future] = self._journal.add(caller, job)
        except (AiompqError, ValueError) as error:
            return caller.ended(error)
        if future.cancelled():
            self._withdraw(future)

    def cancel_those_unsent(self) -> None:
        for future, call in list(self._calls.items()):
            if not call.has_started:
                self._withdraw(future)
                future.cancel()

    def fail(self, future: GatedFuture[Any], error: BaseException) -> None:
        """It is for a future that has never been started."""
        self._turnstile.arrive(future, None, error)

    def close(self, error: BaseException) -> None:
        """Whatever has not been answered yet fails with this error."""
        self._journal.close(error)
        self._turnstile.do_without_timers()

    def _call_later(self, seconds: float, action: Callable[[], None]) -> None:
        def set_the_timer() -> None:
            asyncio.get_running_loop().call_later(seconds, action)

        self._on_the_boss_thread(set_the_timer)

    def _note_cancelled(self, future: GatedFuture[Any]) -> None:
        self._on_the_boss_thread(partial(self._withdraw, future))

    def _withdraw(self, future: GatedFuture[Any]) -> None:
        if (call := self._calls.pop(future, None)) is not None:
            self._journal.withdraw(call)
            self._owner.future_is_ending(None)
            self._owner.future_is_done()

    def _end(self, future: GatedFuture[Any], value: object, error: BaseException | None) -> None:
        self._calls.pop(future, None)
        error = None if error is None else as_a_pool_would_raise(error)
        self._owner.future_is_ending(error)
        self._turnstile.arrive(future, value, error)
        self._owner.future_is_done()


class _Caller(Call):
    def __init__(self, job: Job[Any], on_end: Callable[[Any, BaseException | None], None]) -> None:
        # An argument may own something that the job needs, such as a temporary folder.
        self._job = job
        self._on_end = on_end

    def ended(self, error: BaseException | None) -> None:
        self._on_end(self.value, error)
