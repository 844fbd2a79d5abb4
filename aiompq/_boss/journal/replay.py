"""Delivers again what the jobs of earlier runs have done, once the program has given their roots.

Events come in their old order, because a program that submits jobs in answer to results may only
give the same jobs again if it sees the same sequence. So an event waits for the earlier ones whose
roots have not been given yet, for as long as the program is still reacting to what it has got.
No new job starts meanwhile: the handlers have to rebuild their state, and the program may cancel.
"""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import anyio

from ..._errors import JournalError
from ..._job import DEFAULT_OPTIONS, JobOptions
from ..._protocol.exceptions import PackedError, unpack_error
from ..._protocol.messages import BOSS
from ..._protocol.payload import Payload, Value, weigh
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk
from ..._system import system
from ..core.group import Hold, JobGroup, Pause
from ..services import Services
from ..tasks.mailbox import Delivery
from .format1 import UNKNOWN_JOB
from .past import FAILED, NO_EVENT, PENDING, Past
from .record_types import ChildBorn, Event, Raised, Returned, Sent, StoredJob

# How long a program may show no progress before it is taken to be waiting for something else.
_PATIENCE = 1.0
_MOST_UNHANDLED_BYTES = 4 << 20
_TASK_BYTES = 256
_NO_INPUT = 2 * FIRST_SUBMITTED_INDEX  # It is the index of a result that is not an input's.


class Replay:
    def __init__(
        self,
        services: Services,
        group: JobGroup,
        past: Past,
        restore: Callable[[Chunk, int], None],
        is_reading_old_inputs: Callable[[], bool],
        may_begin: Callable[[], bool],
    ) -> None:
        """`restore` queues an unfinished job."""
        self._services = services
        self._group = group
        self._past = past
        self._restore = restore
        self._is_reading_old_inputs = is_reading_old_inputs
        self._may_begin = may_begin
        # It is a heap of each root's next event, with that root.
        self._due: list[tuple[int, int]] = []
        # They are those of the inputs whose result is still to come.
        self._indices: dict[int, int] = {}
        self._failed_roots: dict[int, Chunk] = {}  # They are as the program has given them now.
        self._dropped: set[int] = set()  # These are the cancelled jobs and their descendants.
        self._program_submits = bool(past.submissions)
        self._reached = -1
        self._batch = -1
        self._events: list[Event] = []  # They are those of that batch.
        self._deliveries: deque[Delivery] = deque()
        self._delivery_bytes = 0
        self._asks: dict[int, Delivery] = {}  # They are by the job that has asked.
        self._running = self._results_since_task = False
        self.gifts = 0  # It counts the jobs that the program has given, as a sign of its progress.

    def begin(self, root: int, chunk: Chunk, offset: int, index: int | None) -> None:
        """The program has given this root again, as the job at `offset` in the chunk."""
        if (event := self._past.first_events[root]) == NO_EVENT:
            return
        heapq.heappush(self._due, (event, root))
        if index is not None and self._past.states[root] != PENDING:
            self._indices[root] = index
        if self._past.states[root] == FAILED:
            self._failed_roots[root] = chunk.job(offset)
        self.start()

    @property
    def has_events_due(self) -> bool:
        return bool(self._due)

    def start(self) -> None:
        if not self._running:
            self._running = True
            self._group.hold(Hold.REPLAY)
            self._group.pause(Pause.REPLAY)
            self._services.engine.loop.spawn(self._run)

    def cancel(self, root: int | None) -> None:
        if root is None:
            self._due.clear()
        else:
            self._dropped.add(root)

    async def _run(self) -> None:
        group = self._group
        try:
            while not (group.ended or self._may_begin()):
                await anyio.sleep(0.002)
            while not group.ended:
                while self._due and not group.ended:
                    await self._step()
                await self._wait_while(lambda: not self._due and self._is_reacting())
                if not self._due:
                    break
        except JournalError as error:
            group.fail(error)
        self._running = False
        group.resume(Pause.REPLAY)
        group.release(Hold.REPLAY)

    async def _step(self) -> None:
        group = self._group
        past = self._past
        due = self._due
        if self._services.engine.loop.starved:
            return await self._services.engine.loop.breathe()
        if group.collector.full:
            return await anyio.sleep(0.001)
        event, root = first = due[0]
        actor = past.actors[event]
        if past.void.find(0, self._reached + 1, event) >= 0:
            await self._wait_while(lambda: due[:1] == [first] and self._is_reacting())
        if (ask := self._asks.pop(actor, None)) and not ask.handled:
            await self._wait_while(lambda: not ask.handled)
        if self._unhandled_bytes() > _MOST_UNHANDLED_BYTES:
            await self._wait_while(lambda: 2 * self._unhandled_bytes() > _MOST_UNHANDLED_BYTES)
            self._forget_deliveries_beyond(_MOST_UNHANDLED_BYTES // 2)
        content = await self._event(event)
        repeat = await self._prepare(event, content)
        if isinstance(content, Sent) and self._results_since_task and self._program_submits:
            # The handler may change what the program submits in answer to the earlier results.
            self._results_since_task = False
            await self._wait_while(lambda: due[:1] == [first] and self._is_reacting())
        if group.ended or due[:1] != [first]:
            return  # The program has given or cancelled something meanwhile.
        self._reached = max(self._reached, event)
        if past.next_events[event] == NO_EVENT:
            heapq.heappop(due)
        else:
            heapq.heapreplace(due, (past.next_events[event], root))
        if actor in self._dropped:
            if isinstance(content, ChildBorn):
                self._dropped.add(content.child)
        elif repeat is not None:
            repeat()

    async def _event(self, number: int) -> Event:
        batch, position = self._past.locate(number)
        if batch != self._batch:
            self._events = await system.loops.in_thread(self._past.log.events, batch)
            self._batch = batch
        return self._events[position]

    async def _prepare(self, number: int, event: Event) -> Callable[[], None] | None:
        """Loads what the event needs. Returns a call that repeats it without awaiting, or None."""
        actor = self._past.actors[number]
        if self._past.void[number]:
            return None
        match event:
            case Returned():
                return partial(self._repeat_result, actor, await self._thaw(event.value))
            case ChildBorn() if self._past.states[event.child] == PENDING:
                return partial(self._restore, await self._thaw_job(event.job), event.child)
            case Raised():
                job = self._failed_roots.get(actor) or await self._thaw_job(event.job)
                return partial(self._repeat_failure, event, job)
            case Sent():
                return partial(self._repeat_task, event, await self._thaw(event.task))
        return None

    async def _thaw(self, stored: Any) -> Any:
        log = self._past.log
        python = self._past.python_of(self._batch)
        is_large = type(stored) is list
        if is_large:
            return await system.loops.in_thread(log.thaw, stored, python)
        return log.thaw(stored, python)

    async def _thaw_job(self, job: StoredJob) -> Chunk:
        code = await self._thaw(job.code)
        items = [await self._thaw(job.item)]
        options = JobOptions(*job.options)
        options = DEFAULT_OPTIONS if options == DEFAULT_OPTIONS else options
        return Chunk(self._group.lane, job.function, code, options, items, weigh(items, code))

    def _repeat_result(self, actor: int, value: Value) -> None:
        function = self._past.functions[actor]
        index = self._indices.pop(actor, _NO_INPUT)
        chunk = Chunk(self._group.lane, function, None, DEFAULT_OPTIONS, [()], 0, index=index)
        self._results_since_task = True
        self._group.jobs_done(chunk, [value], BOSS)

    def _repeat_failure(self, event: Raised, job: Chunk) -> None:
        self._failed_roots.pop(event.number, None)
        job.index = self._indices.pop(event.number, _NO_INPUT)
        self._group.job_failed(job, unpack_error(PackedError(*event.error)), event.rank)

    def _repeat_task(self, event: Sent, task: Payload) -> None:
        delivery = self._services.tasks.replay(self._group, task, event.is_ask, event.rank)
        if not delivery.handled:
            self._deliveries.append(delivery)
            self._delivery_bytes += len(task) + _TASK_BYTES
            if event.is_ask and event.number != UNKNOWN_JOB:
                self._asks[event.number] = delivery

    def _unhandled_bytes(self) -> int:
        while self._deliveries and self._deliveries[0].handled:
            self._delivery_bytes -= len(self._deliveries.popleft().task) + _TASK_BYTES
        return self._delivery_bytes

    def _forget_deliveries_beyond(self, most: int) -> None:
        """A handler that waits for a later event must not hold up each of those in between."""
        while self._delivery_bytes > most:
            self._delivery_bytes -= len(self._deliveries.popleft().task) + _TASK_BYTES

    def _is_reacting(self) -> bool:
        group = self._group
        is_at_work = group.holds_for(Hold.TASK) or group.holds_for(Hold.FOR_EACH)
        return bool(group.collector.unread or is_at_work or self._is_reading_old_inputs())

    def _program_progress(self) -> object:
        """It changes whenever the program takes or gives something."""
        group = self._group
        holds = group.holds_for(Hold.TASK), group.holds_for(Hold.FOR_EACH)
        return group.collector.unread, *holds, self.gifts

    async def _wait_while(self, condition: Callable[[], bool]) -> None:
        """It gives up if the program shows no progress for a while."""
        progress = None
        since = 0.0
        while condition() and not self._group.ended:
            if progress != self._program_progress():
                progress = self._program_progress()
                since = system.clock.now()
            waited = system.clock.now() - since
            if waited > _PATIENCE:
                return
            await anyio.sleep(0 if waited < 0.001 else 0.002)
