"""Reads old events back, and keeps the file's reads off the event loop."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial
from typing import Any

from ..._system import system
from .past import PENDING, Past
from .record_types import ChildBorn, Event, Given, Raised, Returned, Sent, StoredJob, Submitted

# The order of showing stays close to that of arrival, so a few batches are enough.
_CACHED_BATCHES = 8


class OldEvents:
    def __init__(self, past: Past) -> None:
        self._past = past
        self._batches: OrderedDict[int, list[Event]] = OrderedDict()
        self._fetched: dict[int, Event] = {}  # It has one large event at most.

    def take(self, number: int) -> Event | None:
        """The event with its payloads thawed, or None if it has to be fetched first."""
        if number in self._fetched:
            return self._fetched.pop(number)
        batch, position = self._past.locate(number)
        if batch not in self._batches:
            return None
        self._batches.move_to_end(batch)
        event = self._batches[batch][position]
        return None if self._is_large(event) else self._thaw(event, batch)

    async def fetch(self, number: int) -> None:
        batch, position = self._past.locate(number)
        if batch not in self._batches:
            self._batches[batch] = await system.loops.in_thread(self._past.log.events, batch)
            if len(self._batches) > _CACHED_BATCHES:
                self._batches.popitem(last=False)
        event = self._batches[batch][position]
        if self._is_large(event):
            self._fetched = {number: await system.loops.in_thread(self._thaw, event, batch)}

    async def fetch_job(self, number: int) -> StoredJob:
        """A root has neither its code nor its options in the journal."""
        return await system.loops.in_thread(self._read_job, number)

    def _read_job(self, number: int) -> StoredJob:
        past = self._past
        batch = past.batch_of_job(number)
        thaw = partial(past.log.thaw, python=past.python_of(batch))
        for record in past.log.records(batch):
            if isinstance(record, Given | Submitted) and number - record.first < len(record.items):
                item = thaw(record.items[number - record.first])
                if isinstance(record, Given):
                    return StoredJob(past.functions[number], None, (), item)
                return StoredJob(record.function, thaw(record.code), record.options, item)
        raise LookupError(number)

    def _is_large(self, event: Event) -> bool:
        return any(type(stored) is list for stored in self._payloads(event))

    def _payloads(self, event: Event) -> tuple[Any, ...]:
        match event:
            case Returned():
                return (event.value,)
            case Sent():
                return (event.task,)
            case ChildBorn() if self._past.states[event.child] != PENDING:
                return ()
        return event.job.code, event.job.item

    def _thaw(self, event: Event, batch: int) -> Event:
        python = self._past.python_of(batch)
        thaw = self._past.log.thaw

        def thaw_job(job: StoredJob) -> StoredJob:
            return job._replace(code=thaw(job.code, python), item=thaw(job.item, python))

        match event:
            case Returned():
                return Returned(thaw(event.value, python))
            case Sent():
                return event._replace(task=thaw(event.task, python))
            case ChildBorn() if self._past.states[event.child] == PENDING:
                return event._replace(job=thaw_job(event.job))
            case Raised() if self._past.roots[event.number] != event.number:
                # A root's job is the one that the program has given this time.
                return event._replace(job=thaw_job(event.job))
        return event
