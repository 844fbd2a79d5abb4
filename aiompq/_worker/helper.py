"""The thread that keeps a worker in touch while a job runs."""

from __future__ import annotations

import sys
import threading
import time

from .aborter import Aborter
from .runner import Runner

_TICK_SECONDS = 8e-3
# For a job that is long, or is expected to be: many ranks may share a few cores.
_CALM_TICK_SECONDS = 20e-3
# Beyond this, calm ticks are spread out, so that together they take no more of a core.
_MANY_RANKS_PER_CORE = 10
_LONGEST_SERVICE = 0.1

# Under a sub-supervisor a rank has two helpers, and only one may change the switch interval.
_switching = threading.Lock()


class Helper:
    """Each tick it sends what is ready and reads what has come. It sleeps while no job runs."""

    def __init__(self, runner: Runner, aborter: Aborter, owns_process: bool) -> None:
        self._runner = runner
        self._aborter = aborter
        self._owns_process = owns_process
        self._stopping = False
        self.needed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="aiompq-helper", daemon=True)

    def __enter__(self) -> Helper:
        self._thread.start()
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
                    time.sleep(_CALM_TICK_SECONDS * crowding if calm else _TICK_SECONDS)
                    self._tick()

    def _tick(self) -> None:
        runner = self._runner
        runner.due = True
        # Each MPI call lets go of the GIL, and a busy job would keep it for 5 ms every time.
        if hurried := self._owns_process and _switching.acquire(blocking=False):
            interval = sys.getswitchinterval()
            sys.setswitchinterval(50e-6)
        try:
            self._aborter.check(time.monotonic())
            if runner.link.lock.acquire(blocking=False):
                try:
                    self._serve()
                finally:
                    runner.link.lock.release()
            runner.interrupter.deliver()
        finally:
            if hurried:
                sys.setswitchinterval(interval)
                _switching.release()

    def _serve(self) -> None:
        runner, link = self._runner, self._runner.link
        link.watch(time.monotonic())
        if link.transport.any_thread:
            runner.flush_if_due()
            link.poll()
            link.poll()  # the first may only move the message along
            # MPI moves a large message between workers only while both ends poll.
            until = time.monotonic() + _LONGEST_SERVICE
            while (moved := link.transport.last_moved()) and time.monotonic() < min(
                moved + _TICK_SECONDS, until
            ):
                link.poll()
                link.transport.wait(0)
