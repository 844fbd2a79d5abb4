"""Tells the workers of a queue's floor, and has them return the jobs that are now below it."""

from __future__ import annotations

import math

import anyio

from .._protocol import messages as m
from .._scheduler.pruning import raise_floor
from .._scheduler.work import Lane, lanes_of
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
        waiting = bool(self._untold)
        self._untold.add(lane)
        if system.clock.now() > self._told_at + _SECONDS_BETWEEN_NEWS:
            self._tell()
        elif not waiting:
            self._engine.loop.spawn(self._tell_soon)

    def before_planning(self) -> None:
        if self._engine.scheduler.dropped:  # as they came back from a worker
            self._engine.report_dropped()

    async def _tell_soon(self) -> None:
        await anyio.sleep(_SECONDS_BETWEEN_NEWS)
        self._tell()

    def _tell(self) -> None:
        lanes, self._untold, self._told_at = self._untold, set(), system.clock.now()
        for rank, worker in () if self._engine.stopping else self._engine.scheduler.workers.items():
            held = [chunk for chunk in worker.held if chunk.lane in lanes]
            news: list[m.Message] = [m.Floor(lane.number, lane.floor) for lane in lanes_of(held)]
            if worker.count > 1 and any(chunk.lane.is_pruned(chunk) for chunk in held):
                news.append(m.Recall([]))
            if news:
                self._engine.pool.send(rank, *news)
        self._engine.loop.wake_poller()
