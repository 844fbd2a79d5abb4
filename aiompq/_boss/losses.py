"""Goes on without workers that have died, or that a time-out could not interrupt."""

from __future__ import annotations

import logging

from .._errors import JobTimeout, WorkerLostError
from .engine import Engine
from .shares import Shares

_log = logging.getLogger("aiompq")


class Losses:
    def __init__(self, engine: Engine, shares: Shares) -> None:
        self._engine = engine
        self._shares = shares

    def bury_the_dead(self) -> None:
        for rank in self._engine.crew.take_lost():
            self._lose(rank, "has died")
        self._fail_if_deserted()

    def tick(self, now: float) -> None:
        engine = self._engine
        for rank, (sent, run) in list(engine.timed_jobs.items()):
            slot, timeout = engine.scheduler.slots.get(rank), run.options.timeout or 0
            if not (slot and slot.held and slot.held[0] is run):
                del engine.timed_jobs[rank]
            # Its answer may be waiting among the frames, if the boss itself has been held up.
            elif now > sent + timeout + engine.options.grace and not engine.pump():
                engine.scheduler.finish(rank, 1, now - sent)
                engine.crew.write_off(rank)
                self._lose(rank, f"is stuck in {run.function} and has been written off")
                error = JobTimeout(
                    f"{run.function} ran past its {timeout:g} s on {engine.crew.describe(rank)} "
                    "and could not be interrupted"
                )
                engine.settle_failure(rank, run, error, run.options.worker is None, [])
            self._fail_if_deserted()

    def _lose(self, rank: int, what: str) -> None:
        engine = self._engine
        stranded = engine.scheduler.lose(rank)
        left = len(engine.scheduler.slots)
        _log.warning("aiompq: %s %s; workers left: %d", engine.crew.describe(rank), what, left)
        for observer in engine.observers:
            observer.worker_lost(rank)
        self._shares.worker_lost(rank)
        for run in stranded:
            engine.fail_stranded(run, rank)
            if (feeder := run.lane.owner and run.lane.owner.on_room) is not None:
                feeder()
        engine.wake()

    def _fail_if_deserted(self) -> None:
        if not self._engine.scheduler.slots:
            for sink in list(self._engine.sinks):
                if sink.lane.unfinished:
                    sink.fail(WorkerLostError("every worker is gone, and jobs are left"))
