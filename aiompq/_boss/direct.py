"""Jobs whose large arguments stay with the workers. The boss decides where they go, and no more."""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._job import DEFAULT_OPTIONS
from .._protocol import messages as m
from .._protocol.payload import Kept, KeptKey
from .._scheduler.planning import Move
from .._scheduler.work import Chunk
from .._system import system
from .core.engine import Engine
from .core.feature import Feature, Handlers

# A keeper that has passed nothing on for this long is not asked for more.
_SLOW_SECONDS = 0.1
# The kept jobs are looked at in turn, so that a tick is short however many there are.
_MOST_LOOKS_IN_A_TICK = 1000


@dataclass(slots=True)
class _KeptJob:
    keeper: int
    job: Chunk | None  # It is None if the boss has refused the job.


class DirectSends(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: OrderedDict[KeptKey, _KeptJob] = OrderedDict()
        self._moving: dict[KeptKey, Move] = {}
        self._asked_at: dict[int, float] = {}  # by keeper: since when it has owed an answer

    def handlers(self) -> Handlers:
        return {m.SubmitKept: self._on_submit, m.Keeping: self._on_keeping}

    def instructions(self) -> Mapping[type, Callable[[Any], None]]:
        return {Move: self._move}

    def tick(self, now: float) -> None:
        slow = {rank for rank, since in self._asked_at.items() if now - since > _SLOW_SECONDS}
        if slow != self._engine.scheduler.slow_keepers:
            self._engine.scheduler.slow_keepers = slow
            self._engine.loop.wake_poller()
        self._discard_unwanted()

    def worker_lost(self, rank: int) -> None:
        for key, move in list(self._moving.items()):
            if rank in (move.source, move.target) and self._arrive(key).parked:
                self._engine.scheduler.give_up(move.job)
                self._engine.fail_stranded(move.job, rank)

    def _discard_unwanted(self) -> None:
        """A job can be dropped in many ways, but each of them takes it out of its lane."""
        by_keeper = defaultdict(list)
        for _ in range(min(len(self._kept), _MOST_LOOKS_IN_A_TICK)):
            key, kept = self._kept.popitem(last=False)
            if key in self._moving or self._is_unfinished(kept.job):
                self._kept[key] = kept
            else:
                by_keeper[kept.keeper].append(key)
        for rank in by_keeper.keys() & self._engine.pool.alive:
            self._engine.pool.send(rank, m.Discard(by_keeper[rank]))

    def _is_unfinished(self, job: Chunk | None) -> bool:
        if job is None:
            return False
        # A withdrawn job may still start, until its worker has accounted for it.
        worker = self._engine.scheduler.workers.get(job.rank)
        return job.last in job.lane.chunks or (worker is not None and job in worker.held)

    def _on_submit(self, rank: int, message: m.SubmitKept) -> None:
        item: Any = Kept(message.key)
        pinned = DEFAULT_OPTIONS._replace(worker=rank)
        submit = m.Submit(message.function, message.code, pinned, [item], [message.parent], [0])
        job = self._engine.submit(rank, submit, movable=True)
        self._kept[message.key] = _KeptJob(rank, job)

    def _move(self, move: Move) -> None:
        key = move.job.items[0].key
        self._moving[key] = move
        self._asked_at.setdefault(move.source, system.clock.now())
        self._engine.pool.send(move.source, m.Pass(key, move.target))

    def _on_keeping(self, rank: int, message: m.Keeping) -> None:
        if message.key not in self._moving:  # it was on its way when an earlier boss closed
            return self._engine.pool.send(rank, m.Discard([message.key]))
        self._kept[message.key].keeper = rank
        if (job := self._arrive(message.key)).parked:  # or it has been withdrawn
            self._engine.scheduler.unpark(job, rank)

    def _arrive(self, key: KeptKey) -> Chunk:
        move = self._moving.pop(key)
        del self._asked_at[move.source]
        self._engine.scheduler.slow_keepers.discard(move.source)
        if any(other.source == move.source for other in self._moving.values()):
            self._asked_at[move.source] = system.clock.now()
        return move.job
