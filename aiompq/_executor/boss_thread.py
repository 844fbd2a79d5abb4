"""A boss in a thread of its own. Under a launcher, all executors share one."""

from __future__ import annotations

import asyncio
import warnings
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Event, Lock
from typing import Any, Protocol, TypeVar

from .._boss.tenant import Tenant
from .._entry.session import ExecutorsWishes, inheriting_the_job, on_ranks, open_services
from .._options import OptionArguments, Options, read_options
from .._system import PerProcess, system

T = TypeVar("T")


class Guest(Protocol):
    def arrive(self, boss_thread: BossThread, tenant: Tenant) -> None:
        """It is the first call."""

    def step(self) -> bool:
        """It is called on the boss's thread after each ring. Returns whether to stay."""

    def leave(self, error: BaseException | None) -> None:
        """It is the last call. `error` is what the boss has failed with."""


@dataclass
class _OnRanks:
    boss_thread: BossThread | None = None  # It is the one that the executors share.
    joining: Lock = field(default_factory=lambda: system.threads.lock())


_on_ranks = PerProcess(_OnRanks)


class BossThread:
    """It runs until its last guest has left."""

    def __init__(self, options: OptionArguments, wishes: ExecutorsWishes) -> None:
        self._wishes = wishes
        self._options = _comparable(options)
        self._lock = system.threads.lock()
        self._guests: list[Guest] = []
        self._is_ending = False  # No further guest is admitted.
        self._is_rung = False
        self._awaited: set[Future[Any]] = set()  # Other threads wait for these in `run`.
        self._error: BaseException | None = None
        self._ready = system.threads.event()
        self._has_ended = system.threads.event()
        self._ident: int | None = None  # There is one while the thread runs the boss.
        run = inheriting_the_job(partial(self._run, options))
        try:
            self.thread = system.threads.start(run, "aiompq-boss")
            self._ready.wait()
        except BaseException:
            self._give_up_opening()
            raise
        if self._error is not None:
            raise self._error

    @classmethod
    def take_in(cls, guest: Guest, options: OptionArguments, wishes: ExecutorsWishes) -> None:
        shared = _on_ranks.get()
        with shared.joining:
            if on_ranks() and (boss_thread := shared.boss_thread) is not None:
                if boss_thread._admit(guest, options):
                    return
                boss_thread.thread.join()
            boss_thread = cls(options, wishes)
            boss_thread._admit(guest, {})
            if on_ranks():
                shared.boss_thread = boss_thread

    def ring(self, again: bool = False) -> None:
        """Any thread may call. `again` is for when an interrupt may have cut a ring short."""
        if again or not self._is_rung:
            self._is_rung = True
            # The loop may have closed.
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._bell.set)

    def run(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if self.is_calling():
            raise RuntimeError(
                "a future's callback cannot wait for the boss, whose thread it is on"
            )
        coroutine = work()
        try:
            future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        except RuntimeError:
            coroutine.close()
            raise _closed_meanwhile() from self._error
        self._awaited.add(future)
        if self._is_ending:
            future.cancel()
        try:
            return system.threads.result_of(future)
        except CancelledError:
            raise _closed_meanwhile() from self._error
        finally:
            self._awaited.discard(future)

    def is_calling(self) -> bool:
        return system.threads.ident() == self._ident

    def wake(self) -> None:
        """As `ring`, from the boss's own thread."""
        self._bell.set()
        self._services.engine.loop.note_woken_task()

    def _give_up_opening(self) -> None:
        """A signal has come, so no guest will. The ranks must not be released before it ends."""
        with self._lock:
            self._is_ending = True
            is_running = self._ident is not None
        if is_running and self._ready.is_set():
            self.ring()
        if is_running and on_ranks():
            wait_through_signals(self._has_ended)

    def _admit(self, guest: Guest, options: OptionArguments) -> bool:
        wanted = _comparable(options)
        if self._is_ending:
            return False
        if other := [n for n in options if getattr(wanted, n) != getattr(self._options, n)]:
            warnings.warn(
                f"{', '.join(other)} has no effect: executors that are open at once share one "
                "boss, with the options of the first.",
                RuntimeWarning,
                stacklevel=4,
            )
        with self._lock:
            if not self._is_ending:
                guest.arrive(self, Tenant(self._services))
                self._guests.append(guest)
            return not self._is_ending

    def _run(self, options: OptionArguments) -> None:
        with self._lock:
            if self._is_ending:
                return
            self._ident = system.threads.ident()
        try:
            system.loops.run_asyncio(self._serve(options))
        except BaseException as error:
            self._error = error
        with self._lock:
            self._is_ending = True
        # A loop that is closing drops what it is given, and would never answer.
        for future in self._awaited.copy():
            future.cancel()
        while self._guests:
            self._guests.pop().leave(self._error)
        self._ident = None  # A later thread may get the same one.
        self._ready.set()
        self._has_ended.set()

    async def _serve(self, options: OptionArguments) -> None:
        self._loop = asyncio.get_running_loop()
        self._bell = asyncio.Event()
        async with open_services(options, self._wishes) as self._services:
            self._ready.set()
            while not self._is_ending:
                await self._bell.wait()
                self._bell.clear()
                self._is_rung = False
                for guest in list(self._guests):
                    if not guest.step():
                        self._see_off(guest)

    def _see_off(self, guest: Guest) -> None:
        with self._lock:
            if self._guests == [guest]:
                # The last guest leaves once the boss has closed, and so hears of any error.
                self._is_ending = True
                return
            self._guests.remove(guest)
        guest.leave(None)


def wait_through_signals(closed: Event) -> None:
    """The first of them is on its way to the program already. `grace` bounds this wait."""
    while not closed.is_set():
        with suppress(KeyboardInterrupt, SystemExit):
            closed.wait()


def _closed_meanwhile() -> RuntimeError:
    return RuntimeError("the executor's boss is closed: it was stopped before this was done")


def _comparable(options: OptionArguments) -> Options:
    """On ranks, where executors share a boss, the number of local workers means nothing."""
    return replace(read_options(options), local_workers=1)
