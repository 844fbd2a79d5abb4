"""Completes the futures of an executor that has a journal, one at a time as they are waited for.

A resume has to show the program what the first run has shown it. The outcomes come in the same
order, but at another pace. So if each completed its future at once, `wait` would report other
futures together, and `as_completed` would yield those that it finds done in the order of a set.

Instead the outcomes stand in line. The thread that waits for a future, or asks about one, lets them
through until it has what it wants. What it sees then depends on their order alone. A future that
has a callback needs nobody to wait for it, and takes those before it along. If the callback is an
event loop's, as for `run_in_executor`, that loop gets a few turns before the next one goes.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import InvalidStateError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from .._boss.journal.of_calls import TURNS_TO_REACT
from .._system import system
from . import callbacks
from .futures import logging_exits

T = TypeVar("T")

# A future that is younger may be about to get a callback, which no later one must overtake.
_SECONDS_TO_ADD_A_CALLBACK = 0.2
_SECONDS_BETWEEN_LOOKS_AT_A_LOOP = 0.2
# An outcome takes two more turns than a call's value, to get into the loop's own future.
_TURNS_OF_A_LOOP = TURNS_TO_REACT + 2


class _Outcome(NamedTuple):
    future: GatedFuture[Any]
    value: object
    error: BaseException | None


class Turnstile:
    def __init__(self, call_later: Callable[[float, Callable[[], None]], None]) -> None:
        self._call_later: Callable[[float, Callable[[], None]], None] | None = call_later
        self._lock = system.threads.lock()  # No future is completed while it is held.
        self._line: deque[_Outcome] = deque()
        self._with_callbacks = 0  # It counts those in line.
        # Each of these tells whether a thread that waits has got what it wants.
        self._wishes: list[Callable[[], bool]] = []
        self._due = 0  # So many at the front of the line go through whether or not anyone waits.
        self._turning_thread: int | None = None
        self._has_a_timer = False
        self._reacting_to: GatedFuture[Any] | None = None  # Its loop has had too few turns since.
        self._is_open = not _waits_can_be_seen()

    def arrive(self, future: GatedFuture[Any], value: object, error: BaseException | None) -> None:
        with self._lock:
            self._line.append(_Outcome(future, value, error))
            future.is_in_line = True
            self._with_callbacks += future.has_callbacks
        self._turn()

    def note_callback(self, future: GatedFuture[Any]) -> None:
        with self._lock:
            self._with_callbacks += future.is_in_line and not future.has_callbacks
            future.has_callbacks = True
            is_in_line = future.is_in_line
        if is_in_line:
            self._turn_on_the_boss_thread()

    def let_it_react(self, loop: asyncio.AbstractEventLoop, future: GatedFuture[Any]) -> None:
        """That loop has been told of the future's end."""

        def count_down(turns: int) -> None:
            if turns:
                loop.call_soon(count_down, turns - 1)
            elif self._reacting_to is future:
                self._reacting_to = None
                self._turn_on_the_boss_thread()

        # The loop may have closed.
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(count_down, _TURNS_OF_A_LOOP)

    def do_without_timers(self) -> None:
        """The event loop that has run them is ending."""
        self._call_later = None
        self._turn()

    def open(self) -> None:
        """From now on every future is completed at once."""
        self._is_open = True
        self._turn()

    def let_through(self, future: GatedFuture[Any]) -> None:
        """It does nothing unless that future's outcome is in line."""
        with self._lock:
            if not future.is_in_line:
                return
            places = (n for n, outcome in enumerate(self._line, 1) if outcome.future is future)
            self._due = max(self._due, next(places))
        self._turn()

    @contextmanager
    def waiting(self, is_satisfied: Callable[[], bool]) -> Iterator[None]:
        """`is_satisfied` must take no lock."""
        with self._lock:
            self._wishes.append(is_satisfied)
        try:
            self._turn()
            yield
        finally:
            with self._lock:
                self._wishes.remove(is_satisfied)

    def _turn(self) -> None:
        """If another thread is at it, that one sees the news. A callback may come here again."""
        thread = system.threads.ident()
        with self._lock:
            outer_thread = self._turning_thread
            if outer_thread not in (None, thread):
                return
            self._turning_thread = thread
        try:
            while outcome := self._next_or_stop(outer_thread):
                outcome.future.complete(outcome.value, outcome.error)
        except BaseException:
            # A Ctrl-C may land here.
            if self._turning_thread == thread:
                self._turning_thread = outer_thread
            raise

    def _turn_on_the_boss_thread(self) -> None:
        """On ranks its callbacks go to another thread, so those of this one would overtake them."""
        call_later = self._call_later
        if call_later is None:
            self._turn()
        else:
            call_later(0, self._turn)

    def _next_or_stop(self, outer_thread: int | None) -> _Outcome | None:
        with self._lock:
            if not (self._line and self._may_go(self._line[0].future)):
                self._turning_thread = outer_thread
                return None
            outcome = self._line.popleft()
            outcome.future.is_in_line = False
            self._with_callbacks -= outcome.future.has_callbacks
            self._due = max(self._due - 1, 0)
            self._reacting_to = outcome.future if outcome.future.loop else None
            return outcome

    def _may_go(self, first: GatedFuture[Any]) -> bool:
        is_awaited = self._due or not all(wish() for wish in self._wishes)
        if is_awaited or self._is_open:
            return True
        if not self._with_callbacks:
            return False
        seconds_left = self._seconds_to_hold_back(first)
        call_later = self._call_later
        if seconds_left <= 0 or call_later is None:
            return True
        if not self._has_a_timer:
            self._has_a_timer = True
            call_later(seconds_left, self._on_timer)
        return False

    def _seconds_to_hold_back(self, first: GatedFuture[Any]) -> float:
        loop = None if self._reacting_to is None else self._reacting_to.loop
        if loop is not None and loop.is_running():
            return _SECONDS_BETWEEN_LOOKS_AT_A_LOOP
        if first.has_callbacks:
            return 0
        return first.made_at + _SECONDS_TO_ADD_A_CALLBACK - system.clock.now()

    def _on_timer(self) -> None:
        self._has_a_timer = False
        self._turn()


class GatedFuture(callbacks.Future[T]):
    """It never counts as running, so it can be cancelled for as long as it is not done."""

    def __init__(
        self,
        turnstile: Turnstile,
        callback_thread: callbacks.CallbackThread | None,
        on_cancel: Callable[[GatedFuture[T]], None],
    ) -> None:
        super().__init__(callback_thread)
        self.made_at = system.clock.now()
        self.loop: asyncio.AbstractEventLoop | None = None  # That one has added a callback.
        # The turnstile keeps these two.
        self.has_callbacks = False
        self.is_in_line = False
        self._turnstile = turnstile
        self._on_cancel = on_cancel
        self._has_ended = False
        self._waiters = _Waiters(turnstile)
        concurrent.futures.Future.add_done_callback(self, GatedFuture._note_the_end)

    def done(self) -> bool:
        self._turnstile.let_through(self)
        return super().done()

    def result(self, timeout: float | None = None) -> T:
        with self._being_waited_for():
            return super().result(timeout)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        with self._being_waited_for():
            return super().exception(timeout)

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        super().add_done_callback(fn)
        with suppress(RuntimeError):
            self.loop = asyncio.get_running_loop()
            super().add_done_callback(partial(self._turnstile.let_it_react, self.loop))
        self._turnstile.note_callback(self)

    def complete(self, value: T, error: BaseException | None) -> None:
        # It may have been cancelled while its outcome was in line.
        with logging_exits(self), suppress(InvalidStateError):
            if error is None:
                self.set_result(value)
            else:
                self.set_exception(error)

    def _being_waited_for(self) -> AbstractContextManager[None]:
        """A callback that takes its own future's result must not let the next one overtake it."""
        return nullcontext() if self._has_ended else self._turnstile.waiting(self._is_over)

    def _is_over(self) -> bool:
        return self._has_ended

    def _note_the_end(self: Any) -> None:
        self._has_ended = True
        if self.cancelled():
            self.set_running_or_notify_cancel()
            self._on_cancel(self)


class _Waiters(list[Any]):
    """`wait` and `as_completed` put a waiter into this private list, and then wait for its event.

    There is no public way to learn that they wait.
    """

    def __init__(self, turnstile: Turnstile | None) -> None:
        self._turnstile = turnstile
        self.has_seen_a_wait = False

    def append(self, waiter: Any) -> None:
        if isinstance(getattr(waiter, "event", None), threading.Event):
            if not isinstance(waiter.event, _WaitersEvent):
                waiter.event = _WaitersEvent()
            if self._turnstile is not None:
                waiter.event.turnstiles[self._turnstile] = None
            self.has_seen_a_wait = True
        super().append(waiter)


class _WaitersEvent(threading.Event):
    def __init__(self) -> None:
        super().__init__()
        self.turnstiles: dict[Turnstile, None] = {}

    def wait(self, timeout: float | None = None) -> bool:
        with ExitStack() as stack:
            for turnstile in self.turnstiles:
                stack.enter_context(turnstile.waiting(self.is_set))
            return super().wait(timeout)


@cache
def _waits_can_be_seen() -> bool:
    """If another Python waits in another way, no outcome is kept in line, or it would hang."""
    probe: Any = concurrent.futures.Future()
    waiters = probe._waiters = _Waiters(None)
    concurrent.futures.wait([probe], timeout=0)
    return waiters.has_seen_a_wait
