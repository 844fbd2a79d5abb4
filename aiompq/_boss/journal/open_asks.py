"""Looks after the handlers of asks that had no answer yet when an earlier run ended.

The program has not seen them cancelled, and other handlers may rely on their work. So they go on
after the replay, while their jobs run again. Such a handler may also wait for ever. So it is
cancelled when its job has ended, as that of any ask is.

A job that has a time-out could spend it in waiting for what its old handler holds, such as a lock.
So it starts only when that handler has ended, or has had as long as the job and been cancelled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..._scheduler.work import Chunk
from ..._system import system
from ..core.engine import Engine
from ..core.group import Hold, JobGroup
from ..tasks.handlers import Tasks
from ..tasks.mailbox import Delivery
from .past import Past


@dataclass(slots=True)
class _Asker:
    group: JobGroup
    job: Chunk | None = None  # There is one once this run has queued it.
    asks: list[Delivery] = field(default_factory=list)
    deadline: float | None = None  # It is that of the handlers, and is set after the replay.

    @property
    def has_ended(self) -> bool:
        return self.job is None or self.group.lane.find(self.job.first) is None

    @property
    def timeout(self) -> float:
        if self.job is None or self.job.options.timeout is None:
            return math.inf
        return self.job.options.timeout


class OpenAsks:
    def __init__(self, past: Past, engine: Engine, tasks: Tasks) -> None:
        self._past = past
        self._engine = engine
        self._tasks = tasks
        self._numbers = {past.actors[event] for event in past.script.open_asks}
        self._askers: dict[int, _Asker] = {}  # They are by the journal's number for the job.

    def before_queueing(self, group: JobGroup, job: Chunk, number: int) -> None:
        if number in self._numbers:
            self._askers.setdefault(number, _Asker(group)).job = job
            if job.options.timeout is not None:
                self._engine.scheduler.defer(job)

    def ask_replayed(self, event: int, ask: Delivery) -> None:
        if event in self._past.script.open_asks:
            number = self._past.actors[event]
            self._askers.setdefault(number, _Asker(ask.group)).asks.append(ask)

    def tick(self) -> None:
        """A job can end in many ways, so this looks whether it is still there."""
        now = system.clock.now()
        for number, asker in list(self._askers.items()):
            if asker.group.holds_for(Hold.REPLAY):
                continue
            if asker.deadline is None:
                asker.deadline = now + asker.timeout
            if all(ask.handled for ask in asker.asks):
                self._let_go(number)
            elif asker.has_ended or now > asker.deadline:
                for ask in asker.asks:
                    self._tasks.abandon(ask)

    def close(self) -> None:
        for number in list(self._askers):
            self._let_go(number)

    def _let_go(self, number: int) -> None:
        job = self._askers.pop(number).job
        if job in self._engine.scheduler.deferred:
            self._engine.scheduler.end_deferral(job)
            self._engine.loop.wake_poller()
