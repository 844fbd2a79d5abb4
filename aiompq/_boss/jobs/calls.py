"""Single jobs whose fates are their own: those of `boss.call`, and an executor's futures.

A group for each would cost more than a small job does. So they share one, and travel in batches
like any other jobs. One that submits or tells moves to a group of its own, so that it waits for its
descendants and fails with them, and with no others.
"""

from __future__ import annotations

from typing import Any

from ..._job import Job
from ..._protocol.payload import Value
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Chunk
from ..core.collector import Collector
from ..core.engine import Engine
from ..core.group import Hold, JobGroup, handling
from ..core.loop import BossLoop


class Call(Collector):
    """It is also the collector of its own group, if it gets one."""

    unattended = True
    group: JobGroup | None = None  # until it has ended
    job_id = index = 0
    value: Any = None

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            self.value = results[0]

    def moved_to(self, group: JobGroup) -> None:
        self.group = group


class AwaitedCall(Call):
    error: BaseException | None = None

    def __init__(self, loop: BossLoop) -> None:
        self.event, self._loop = loop.new_event(), loop

    def ended(self, error: BaseException | None) -> None:
        self.group = None
        self.error = error
        self._loop.note_woken_task()
        self.event.set()


class Calls(Collector):
    """The collector of the shared group. All of them share a backlog, so priorities count."""

    unattended = True

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.backlog = Backlog()
        self.by_index: dict[int, Call] = {}
        self._group: JobGroup | None = None
        self._next_index = 0

    def add(self, call: Call, job: Job[Any]) -> None:
        engine = self._engine
        engine.check_usable()
        if handling.get() is not None:  # the deadlock watch has to see what a handler waits for
            call.group = group = engine.open_group(call, self.backlog)
            group.note_waiter()
            return engine.add(engine.make_chunk(group, job, capture=False), 0)
        if self._group is None:
            self._group = engine.open_group(self, self.backlog)
            self._group.hold(Hold.MORE_CALLS)
        chunk = engine.make_chunk(self._group, job, capture=False)
        call.group, call.index = self._group, self._next_index
        self.by_index[call.index] = call
        self._next_index += 1
        engine.add(chunk, call.index)
        call.job_id = chunk.first

    def withdraw(self, call: Call) -> None:
        group, call.group = call.group, None
        if group is not None and group.collector is call:
            group.close()
        elif group is not None:
            self.by_index.pop(call.index, None)
            group.withdraw(call.job_id)

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        for number, result in enumerate(results, index):
            if (call := self.by_index.pop(number, None)) is not None:
                call.value = result
                call.ended(None)

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if (call := self.by_index.pop(chunk.index, None)) is not None:
            call.ended(error)
        return True

    def separate(self, index: int) -> Collector | None:
        return self.by_index.pop(index)

    def ended(self, error: BaseException | None) -> None:
        calls, self.by_index, self._group = self.by_index, {}, None
        for call in calls.values():
            call.ended(error)
