"""The thread that keeps a worker in touch while a job runs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

from ..._system import system
from .aborter import Aborter
from .runner import Runner

_TICK_SECONDS = 8e-3
# This is for a job that is long, or is expected to be, because many ranks may share a few cores.
_CALM_TICK_SECONDS = 20e-3
_TICKS_BEFORE_CALM = 2
# Beyond this, calm ticks are spread out, so that together they take no more of a core.
_MANY_RANKS_PER_CORE = 10
_LONGEST_SERVICE = 0.1


class Helper:
    """Each tick it sends what is ready and reads what has come. It sleeps while no job runs."""

    def __init__(
        self,
        runner: Runner,
        aborter: Aborter,
        around_a_tick: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._runner = runner
        self._aborter = aborter
        self._around_a_tick = around_a_tick
        self._is_dismissed = False
        self._needed = system.threads.event()

    def __enter__(self) -> Helper:
        self._thread = system.threads.start(self._run, "aiompq-helper")
        return self

    def __exit__(self, *exception: object) -> None:
        self._is_dismissed = True
        self._needed.set()
        self._thread.join()

    def wake(self) -> None:
        if not self._needed.is_set():
            self._needed.set()

    def _run(self) -> None:
        ticket = 0
        ticks_in_this_job = 0
        with self._aborter.on_crash():
            while self._wait_for_a_job():
                ticks_in_this_job = ticks_in_this_job + 1 if self._runner.ticket == ticket else 0
                ticket = self._runner.ticket
                system.clock.sleep(self._seconds_to_next_tick(ticks_in_this_job))
                self._tick()

    def _wait_for_a_job(self) -> bool:
        """Returns False if the helper has been dismissed."""
        if self._runner.work is None:
            self._needed.clear()
            # Either may have changed just before the event was cleared.
            if self._runner.work is None and not self._is_dismissed:
                self._needed.wait()
        return not self._is_dismissed

    def _seconds_to_next_tick(self, ticks_in_this_job: int) -> float:
        is_expected_to_be_long = self._runner.patience > 4 * _CALM_TICK_SECONDS
        if ticks_in_this_job <= _TICKS_BEFORE_CALM and not is_expected_to_be_long:
            return _TICK_SECONDS
        crowding = self._runner.link.transport.ranks_per_core / _MANY_RANKS_PER_CORE
        return _CALM_TICK_SECONDS * max(crowding, 1)

    def _tick(self) -> None:
        runner = self._runner
        runner.request_tending()
        with self._around_a_tick():
            self._aborter.check(system.clock.now())
            if runner.link.lock.acquire(blocking=False):
                try:
                    self._serve()
                finally:
                    runner.link.lock.release()
            runner.interrupter.deliver()

    def _serve(self) -> None:
        link = self._runner.link
        link.watch(system.clock.now())
        if not link.transport.any_thread:
            return
        self._runner.flush_if_due()
        link.poll()
        link.poll()  # The first may only have moved a message along.
        # MPI moves a large message between workers only while both ends poll.
        until = system.clock.now() + _LONGEST_SERVICE
        while moved := link.transport.last_moved():
            if system.clock.now() >= min(moved + _TICK_SECONDS, until):
                break
            link.poll()
            link.transport.wait(0)
