"""Single jobs whose fates are their own: those of `boss.call`, and an executor's futures.

A group for each would cost more than a small job does. So they share one, and travel in batches
like any other jobs. One that submits or tells moves to a group of its own, so that it waits for its
descendants and fails with them, and with no others.
"""

from __future__ import annotations

from typing import Any

from ..._job import Job
from ..._protocol.payload import Value
from ..._scheduler.place import HELD
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Chunk
from ..core.collector import Collector
from ..core.engine import Engine
from ..core.group import Hold, JobGroup
from ..core.handling import current_handling
from ..core.loop import BossLoop


class Call(Collector):
    """It is also the collector of its own group, if it gets one."""

    unattended = True
    group: JobGroup | None = None  # It has one until it has ended.
    job_id = 0
    index = 0
    value: Any = None

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        if index < FIRST_SUBMITTED_INDEX:
            self.value = results[0]

    def moved_to(self, group: JobGroup) -> None:
        self.group = group


class AwaitedCall(Call):
    error: BaseException | None = None

    def __init__(self, loop: BossLoop) -> None:
        self.event = loop.new_event()
        self._loop = loop

    def ended(self, error: BaseException | None) -> None:
        self.group = None
        self.error = error
        self._loop.note_woken_task()
        self.event.set()


class Calls(Collector):
    """It collects for the shared group. The calls share a backlog, so their priorities count."""

    unattended = True

    def __init__(self, engine: Engine, backlog: Backlog | None = None) -> None:
        self._engine = engine
        self.backlog = backlog or Backlog()
        self._by_index: dict[int, Call] = {}
        self._group: JobGroup | None = None
        self._next_index = 0

    def add(self, call: Call, job: Job[Any]) -> None:
        engine = self._engine
        engine.check_usable()
        if (handling := current_handling.get()) is not None:
            # It has a group of its own, so that the deadlock watch sees what the handler waits for.
            group = engine.open_group(call, handling.backlog_for_calls())
            call.moved_to(group)
            group.note_waiter()
            return engine.add(engine.make_chunk(group, job, capture=False), 0)
        if self._group is None:
            self._group = engine.open_group(self, self.backlog)
            self._group.hold(Hold.MORE_CALLS)
        chunk = engine.make_chunk(self._group, job, capture=False)
        call.group = self._group
        call.index = self._next_index
        self._by_index[call.index] = call
        self._next_index += 1
        engine.add(chunk, call.index)
        call.job_id = chunk.first

    def withdraw(self, call: Call) -> None:
        """It does nothing to a call that has ended."""
        group = call.group
        call.group = None
        if group is not None and group.collector is call:
            group.close()
        elif group is not None:
            self._by_index.pop(call.index, None)
            group.withdraw(call.job_id)

    def unsent(self) -> list[Call]:
        def is_unsent(call: Call) -> bool:
            chunk = call.group.lane.find(call.job_id) if call.group else None
            return chunk is not None and chunk.place is not HELD

        return list(filter(is_unsent, self._by_index.values()))

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        for number, result in enumerate(results, index):
            if (call := self._by_index.pop(number, None)) is not None:
                call.value = result
                call.ended(None)

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        if (call := self._by_index.pop(chunk.index, None)) is not None:
            call.ended(error)
        return True

    def separate(self, index: int) -> Collector | None:
        return self._by_index.pop(index)

    def ended(self, error: BaseException | None) -> None:
        calls = self._by_index
        self._by_index = {}
        self._group = None
        for call in calls.values():
            call.ended(error)
