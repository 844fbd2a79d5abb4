"""The thread that keeps a worker in touch while a job runs."""

from __future__ import annotations

from contextlib import nullcontext

from .._system import system
from .aborter import Aborter
from .runner import Runner

_TICK_SECONDS = 8e-3
# For a job that is long, or is expected to be: many ranks may share a few cores.
_CALM_TICK_SECONDS = 20e-3
# Beyond this, calm ticks are spread out, so that together they take no more of a core.
_MANY_RANKS_PER_CORE = 10
_LONGEST_SERVICE = 0.1


class Helper:
    """Each tick it sends what is ready and reads what has come. It sleeps while no job runs."""

    def __init__(self, runner: Runner, aborter: Aborter, owns_process: bool) -> None:
        self._runner = runner
        self._aborter = aborter
        self._owns_process = owns_process
        self._stopping = False
        self.needed = system.threads.event()

    def __enter__(self) -> Helper:
        self._thread = system.threads.start(self._run, "aiompq-helper")
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self.needed.set()
        self._thread.join()

    def _run(self) -> None:
        runner, job, age = self._runner, 0, 0
        with self._aborter.on_crash():
            while not self._stopping:
                if runner.work is None:
                    self.needed.clear()
                    if runner.work is None and not self._stopping:
                        self.needed.wait()
                if not self._stopping:
                    job, age = runner.job, age + 1 if runner.job == job else 0
                    calm = age > 2 or runner.patience > _CALM_TICK_SECONDS * 4
                    crowding = max(runner.link.transport.ranks_per_core / _MANY_RANKS_PER_CORE, 1)
                    system.clock.sleep(_CALM_TICK_SECONDS * crowding if calm else _TICK_SECONDS)
                    self._tick()

    def _tick(self) -> None:
        runner = self._runner
        runner.due = True
        # Each MPI call lets go of the GIL, and a busy job would keep it for 5 ms every time.
        with system.threads.switching_often() if self._owns_process else nullcontext():
            self._aborter.check(system.clock.now())
            if runner.link.lock.acquire(blocking=False):
                try:
                    self._serve()
                finally:
                    runner.link.lock.release()
            runner.interrupter.deliver()

    def _serve(self) -> None:
        runner, link = self._runner, self._runner.link
        link.watch(system.clock.now())
        if link.transport.any_thread:
            runner.flush_if_due()
            link.poll()
            link.poll()  # the first may only move the message along
            # MPI moves a large message between workers only while both ends poll.
            until = system.clock.now() + _LONGEST_SERVICE
            while moved := link.transport.last_moved():
                if system.clock.now() >= min(moved + _TICK_SECONDS, until):
                    break
                link.poll()
                link.transport.wait(0)
