"""Goes on without workers that have died, or that a time-out could not interrupt."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from time import monotonic

from .._errors import JobTimeout, WorkerLostError
from .._protocol import messages as m
from .core.engine import Engine
from .core.feature import Feature, Handlers
from .shares import Shares

_log = logging.getLogger("aiompq")

# The most of a worker's grace that one tick uses up. While the boss's loop is held up, a healthy
# worker's answer may be waiting, or may be too large to arrive without the boss's help.
_LONGEST_TICK = 0.15


@dataclass(slots=True)
class _TimedJob:
    ticket: int
    due: float
    grace_used: float = 0


class Losses(Feature):
    def __init__(self, engine: Engine, shares: Shares) -> None:
        self._engine = engine
        self._shares = shares
        self._timed: dict[int, _TimedJob] = {}
        self._ticked = 0.0

    def handlers(self) -> Handlers:
        return {m.Started: self._on_started, m.Hello: lambda rank, hello: None}

    def worker_died(self, rank: int) -> None:
        self._lose(rank, "has died")
        self._fail_if_deserted()

    def tick(self, now: float) -> None:
        engine, before, self._ticked = self._engine, self._ticked, now
        for rank, timed in list(self._timed.items()):
            worker = engine.scheduler.workers.get(rank)
            if not (worker and worker.held and worker.held[0].ticket == timed.ticket):
                del self._timed[rank]
            elif engine.pool.transport.last_moved_with(rank) > before or self._shares.awaits(rank):
                timed.grace_used = 0
            elif now > timed.due:
                timed.grace_used += min(now - before, now - timed.due, _LONGEST_TICK)
                if timed.grace_used > max(engine.options.grace, 2 * _LONGEST_TICK):
                    self._give_up_on(rank)

    def _on_started(self, rank: int, message: m.Started) -> None:
        chunk = self._engine.scheduler.workers[rank].held[0]
        self._timed[rank] = _TimedJob(chunk.ticket, monotonic() + (chunk.options.timeout or 0))

    def _give_up_on(self, rank: int) -> None:
        engine, pool, scheduler = self._engine, self._engine.pool, self._engine.scheduler
        timeout = scheduler.workers[rank].held[0].options.timeout or 0
        scheduler.give_back(rank, scheduler.workers[rank].count - 1)
        (job,) = scheduler.finish(rank, 1, timeout)
        if pool.threads:
            pool.replace(rank)
            engine.repeats.forget_worker(rank)
            _log.warning("aiompq: rank %d is stuck in %s and gets a new thread", rank, job.function)
            engine.loop.wake_poller()
        else:
            pool.write_off(rank)
            self._lose(rank, f"is stuck in {job.function} and has been written off")
        error = JobTimeout(
            f"{job.function} ran past its {timeout:g} s on {pool.describe(rank)} "
            "and could not be interrupted"
        )
        engine.settle_failure(rank, job, error, pool.threads or job.options.worker is None, [])
        self._fail_if_deserted()

    def _lose(self, rank: int, what: str) -> None:
        engine = self._engine
        stranded = engine.scheduler.lose(rank)
        left = len(engine.scheduler.workers)
        _log.warning("aiompq: %s %s; workers left: %d", engine.pool.describe(rank), what, left)
        for observer in engine.observers:
            observer.worker_lost(rank)
        self._shares.worker_lost(rank)
        for chunk in stranded:
            engine.fail_stranded(chunk, rank)
            if group := engine.groups.get(chunk.lane):
                group.made_room()
        engine.loop.wake_poller()

    def _fail_if_deserted(self) -> None:
        if not self._engine.scheduler.workers:
            for group in list(self._engine.groups.values()):
                if group.lane.unfinished:
                    group.fail(WorkerLostError("every worker is gone, and jobs are left"))
