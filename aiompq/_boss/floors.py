"""Tells the workers of a queue's floor, and has them return the jobs that are now below it."""

from __future__ import annotations

import math

import anyio

from .._protocol import messages as m
from .._scheduler.pruning import raise_floor
from .._scheduler.work import Lane, WorkerJobs, lanes_of
from .._system import system
from .core.engine import Engine
from .core.feature import Feature

# However fast the floor rises, a worker hears of it at most this often.
_SECONDS_BETWEEN_NEWS = 0.01


class Floors(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._untold: set[Lane] = set()
        self._told_at = -math.inf

    def raise_to(self, lane: Lane, floor: float) -> None:
        raise_floor(self._engine.scheduler, lane, floor)
        self._engine.report_dropped()
        is_telling_soon = bool(self._untold)
        self._untold.add(lane)
        if system.clock.now() > self._told_at + _SECONDS_BETWEEN_NEWS:
            self._tell()
        elif not is_telling_soon:
            self._engine.loop.spawn(self._tell_soon)

    def before_planning(self) -> None:
        """Jobs that come back from a worker may be below the floor by then."""
        if self._engine.scheduler.dropped:
            self._engine.report_dropped()

    async def _tell_soon(self) -> None:
        await anyio.sleep(_SECONDS_BETWEEN_NEWS)
        self._tell()

    def _tell(self) -> None:
        if self._engine.run.is_open:
            for worker in self._engine.scheduler.workers.values():
                self._tell_worker(worker)
        self._untold.clear()
        self._told_at = system.clock.now()
        self._engine.loop.wake_poller()

    def _tell_worker(self, worker: WorkerJobs) -> None:
        affected = [chunk for chunk in worker.held if chunk.lane in self._untold]
        news: list[m.Message] = [m.Floor(lane.number, lane.floor) for lane in lanes_of(affected)]
        if worker.count > 1 and any(chunk.lane.is_pruned(chunk) for chunk in affected):
            news.append(m.Recall([]))
        if news:
            self._engine.pool.send(worker.rank, *news)
