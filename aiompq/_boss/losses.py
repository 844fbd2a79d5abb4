"""Goes on without workers that have died, or that a time-out could not interrupt."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from time import monotonic

from .._errors import JobTimeout, WorkerLostError
from .._protocol import messages as m
from .._scheduler.work import Run
from .engine import Engine
from .shares import Shares

_log = logging.getLogger("aiompq")


# The most of a worker's grace that one tick uses up. While the boss's loop is held up, a healthy
# worker's answer may be waiting, or may be too large to arrive without the boss's help.
_LONGEST_TICK = 0.15


@dataclass(slots=True)
class _TimedJob:
    run: Run
    batch: int
    due: float
    grace_used: float = 0


class Losses:
    def __init__(self, engine: Engine, shares: Shares) -> None:
        self._engine = engine
        self._shares = shares
        self._timed: dict[int, _TimedJob] = {}
        self._ticked = 0.0
        engine.handlers |= {m.Started: self._on_started, m.Hello: lambda rank, hello: None}

    def bury_the_dead(self) -> None:
        for rank in self._engine.crew.take_lost():
            self._lose(rank, "has died")
        self._fail_if_deserted()

    def tick(self, now: float) -> None:
        engine, before, self._ticked = self._engine, self._ticked, now
        for rank, timed in list(self._timed.items()):
            slot = engine.scheduler.slots.get(rank)
            if not (slot and slot.held and slot.held[0].batch == timed.batch):
                del self._timed[rank]
            elif engine.crew.transport.last_moved_with(rank) > before or self._shares.awaits(rank):
                timed.grace_used = 0
            elif now > timed.due:
                timed.grace_used += min(now - before, now - timed.due, _LONGEST_TICK)
                if timed.grace_used > max(engine.options.grace, 2 * _LONGEST_TICK):
                    self._give_up_on(rank, self._timed.pop(rank).run)

    def _on_started(self, rank: int, message: m.Started) -> None:
        run = self._engine.scheduler.slots[rank].held[0]
        self._timed[rank] = _TimedJob(run, run.batch, monotonic() + (run.options.timeout or 0))

    def _give_up_on(self, rank: int, run: Run) -> None:
        engine, crew, timeout = self._engine, self._engine.crew, run.options.timeout or 0
        engine.scheduler.finish(rank, 1, timeout)
        if crew.threads:
            crew.replace(rank)
            engine.repeats.forget_worker(rank)
            _log.warning("aiompq: rank %d is stuck in %s and gets a new thread", rank, run.function)
            engine.wake()
        else:
            crew.write_off(rank)
            self._lose(rank, f"is stuck in {run.function} and has been written off")
        error = JobTimeout(
            f"{run.function} ran past its {timeout:g} s on {crew.describe(rank)} "
            "and could not be interrupted"
        )
        engine.settle_failure(rank, run, error, crew.threads or run.options.worker is None, [])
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
