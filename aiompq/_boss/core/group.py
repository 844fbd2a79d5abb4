"""The owner of a lane: it knows when its jobs have ended, and hands their results to a collector.

Every queue and map has a group, and calls share one. A group is *quiet* when its lane has no
unfinished job and nobody has a `Hold` on it. Whoever waits for it then stops waiting. It stays
open until it is closed or fails, and both of those withdraw whatever jobs are left.

| who | ends it | when |
|---|---|---|
| its `Queue`, `map` or call | `close` | the block or the await is over, for whatever reason |
| the group itself | `close` | it is quiet or has failed, and its collector is `unattended` |
| the group itself | `fail` | a job has failed, and the collector does not absorb that |
| the engine, `Losses` | `fail` | too many jobs wait, or no worker is left |
| an input, a tell's handler, the journal | `fail` | it has raised |
| `DeadlockWatch` | `fail` | a handler waits for it in vain |
| `RunStopper`, an executor | `fail` | the run or the executor is ending |

`repr(queue)` shows the jobs and the holds that keep a queue from being quiet at this moment.

All changes are synchronous, and an event only says "look again". So a coroutine that is cancelled
at any await loses nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, Protocol

import anyio

from ..._observers.base import Observer
from ..._protocol.messages import NO_HISTORY, Effects, History, ShedPoint
from ..._protocol.payload import Value
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk, Lane
from ..._states import Transitions
from .collector import Collector
from .handling import current_handling
from .journalling import GroupJournal
from .loop import BossLoop


class GroupState(StrEnum):
    OPEN = auto()
    FAILED = auto()
    CLOSED = auto()


GROUP_TRANSITIONS = Transitions(
    "a group",
    {
        GroupState.OPEN: {GroupState.FAILED: "fail", GroupState.CLOSED: "close"},
        GroupState.FAILED: {GroupState.CLOSED: "close"},
        GroupState.CLOSED: {},
    },
)


class Hold(StrEnum):
    """Why a group with no jobs is not quiet yet: more may come of it."""

    # Its input has not been read to the end.
    INPUT = auto()
    # A task from one of its jobs has not been handled. There is one for each.
    TASK = auto()
    # `for_each` has a task that works through results. There is one for each.
    FOR_EACH = auto()
    # It is being handed the results of one message.
    RESULTS = auto()
    # It is the group that calls share, which stays open between them.
    MORE_CALLS = auto()
    # A journal is delivering what earlier runs have done.
    REPLAY = auto()
    # A journal expects a job that the program gave at its own pace in an earlier run.
    LATE_SUBMISSION = auto()


class Pause(StrEnum):
    """What keeps a group's jobs from starting."""

    UNREAD_RESULTS = auto()
    REPLAY = auto()
    # A journal has inputs that the program has yet to give again, and may refuse that program.
    MISSING_INPUTS = auto()
    SLOW_DISK = auto()
    TELLS_BEHIND = auto()


class Input(Protocol):
    @property
    def unread(self) -> int | None:
        """It is None if the input does not know its length."""

    def read_on(self) -> None:
        """The lane may have room for more jobs."""

    def stop(self) -> None: ...


@dataclass(slots=True)
class _Past:
    """It grows into a job's `History`."""

    old_shares: dict[bytes, bytes] | None
    digests: bytearray = field(default_factory=bytearray)
    sheds: list[ShedPoint] = field(default_factory=list)


class JobGroup:
    def __init__(
        self,
        lane: Lane,
        collector: Collector,
        guarded: bool,
        scheduler: Scheduler,
        loop: BossLoop,
        observers: list[Observer],
        on_close: Callable[[Lane], object],
    ) -> None:
        self.lane = lane
        self.collector = collector
        self.guarded = guarded  # Any of its jobs may have to run again.
        self._scheduler = scheduler
        self._loop = loop
        self._observers = observers
        self._on_close = on_close
        self._state = GroupState.OPEN
        # These two follow from the state. They are read for every result, so they are kept ready.
        self.ended = False
        self.closed = False
        self.error: BaseException | None = None  # It is what the group has failed with.
        self._holds: dict[Hold, int] = {}  # It has no zeros.
        self.input: Input | None = None  # There is one while it is being read.
        self.handlers: Mapping[type, Callable[[Any], Any]] = {}  # They go before the boss's.
        self.journal: GroupJournal | None = None
        self.opened_by = current_handling.get()
        if self.opened_by is not None:
            self.opened_by.note_opened(self)
        # If a handler has opened the group, this is the event loop's task that waits for it.
        self.waiter: object = None
        self._changed: anyio.Event | None = None
        self._pasts: dict[int, _Past] = {}  # They are by the job's index.
        self._on_end: list[Callable[[], None]] = []

    @property
    def quiet(self) -> bool:
        return not (self.lane.unfinished or self._holds)

    def describe(self) -> str:
        holds = "".join(f", {count} {hold}" for hold, count in self._holds.items())
        return f"{self._state}: {self.lane.unfinished} unfinished{holds}"

    def use_handlers(self, handlers: Mapping[type, Callable[[Any], Any]]) -> None:
        self.handlers = handlers

    # Holds, and being quiet

    def hold(self, reason: Hold, count: int = 1) -> None:
        if count:
            self._holds[reason] = self._holds.get(reason, 0) + count

    def release(self, reason: Hold) -> None:
        self._holds[reason] -= 1
        if not self._holds[reason]:
            del self._holds[reason]
            if self.quiet:
                self.notify()

    def holds_for(self, reason: Hold) -> int:
        return self._holds.get(reason, 0)

    # Its input

    def begin_input(self, reader: Input) -> None:
        self.input = reader
        self.hold(Hold.INPUT)

    def end_input(self) -> None:
        self.input = None
        self.release(Hold.INPUT)

    def made_room(self) -> None:
        self._loop.wake_poller()
        self.read_on()

    def read_on(self) -> None:
        if self.input is not None:
            self.input.read_on()

    # Results

    def jobs_done(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        self._pasts.pop(index, None)
        if self.journal is not None:
            self.journal.finished(index, results, encoded)
        self.hand_over(index, results, encoded)

    def job_failed(self, chunk: Chunk, error: Exception, rank: int) -> None:
        self._pasts.pop(chunk.index, None)
        if self.journal is not None:
            self.journal.failed(chunk, error, rank)
        self.hand_over_failure(chunk, error, rank)

    def hand_over(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        """These may also come from a journal."""
        self.collector.deliver(index, results, encoded)
        if self.collector.full:
            self.pause(Pause.UNREAD_RESULTS)
        elif self.collector.limits_input:
            self.read_on()
        has_news_for_a_reader = self._changed is not None and self.collector.unread
        if has_news_for_a_reader or not (self.lane.unfinished or self._holds):
            self.notify()

    def hand_over_failure(self, chunk: Chunk, error: Exception, rank: int) -> None:
        if self.collector.absorb(chunk, error, rank):
            self.read_on()
            self.notify()
        else:
            self.fail(error)

    # What jobs have done in earlier runs

    def keep_journal(self, journal: GroupJournal) -> None:
        self.journal = journal
        self.guarded = True

    def note_effects(self, job: Chunk, effects: Effects) -> None:
        self.remember(job.index, effects.digests, effects.sheds)
        if self.journal is not None:
            self.journal.acted(job, effects)

    def remember(
        self,
        index: int,
        digests: bytes,
        sheds: Sequence[ShedPoint],
        old_shares: dict[bytes, bytes] | None = None,
    ) -> None:
        past = self._pasts.setdefault(index, _Past(old_shares))
        past.digests += digests
        past.sheds += sheds

    def history_of(self, chunk: Chunk) -> History | None:
        if past := self._pasts.get(chunk.index):
            return History(bytes(past.digests), tuple(past.sheds), past.old_shares)
        return NO_HISTORY if self.guarded or chunk.options.retries else None

    # Waiting

    def notify(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None
            self._loop.note_woken_task()
        elif self.collector.unattended and not self.closed and (self.ended or self.quiet):
            self.close()
            self.collector.ended(self.error)

    async def changed(self) -> None:
        self._changed = self._changed or anyio.Event()
        self.note_waiter()
        try:
            await self._changed.wait()
        finally:
            self.waiter = None

    def note_waiter(self) -> None:
        """The current task is about to wait for this group, which the deadlock watch must know."""
        self.waiter = self._loop.current_task() if self.opened_by else None

    async def finish(self) -> None:
        while self.error is None and not self.quiet:
            await self.changed()
        if self.error is not None:
            raise self.error

    def pause(self, reason: Pause, whose: object = None) -> None:
        """`whose` tells apart several pauses for the same reason."""
        self._scheduler.pause(self.lane.backlog, (reason, whose))

    def resume(self, reason: Pause, whose: object = None) -> None:
        if (reason, whose) in self.lane.backlog.pauses:
            self._scheduler.resume(self.lane.backlog, (reason, whose))
            self.made_room()

    # Ending

    def at_end(self, callback: Callable[[], None]) -> None:
        self._on_end.append(callback)

    def withdraw(self, job: int) -> Chunk | None:
        """Returns the job, or None if it has ended."""
        if chunk := self._scheduler.withdraw(self.lane, job):
            if self.journal is not None:
                self.journal.withdrawn(chunk)
            self.made_room()
            self.notify()
        return chunk

    def withdraw_inputs_after(self, index: int) -> None:
        """A journal keeps them as unfinished."""
        if self.journal is not None:
            self.journal.abandoned()
        for chunk in list(self.lane.chunks.values()):
            if index < chunk.index < FIRST_SUBMITTED_INDEX:
                self._scheduler.withdraw_chunk(chunk)
        self._loop.wake_poller()

    def withdraw_all(self) -> None:
        self._scheduler.withdraw_all(self.lane)
        self._pasts.clear()
        if self.journal is not None:
            self.journal.withdrawn(None)
        self._loop.wake_poller()
        self.notify()

    def fail(self, error: BaseException) -> None:
        """It does nothing to a group that has ended."""
        if not self.ended:
            self._move(GroupState.FAILED)
            self.error = error
            self._abandon_the_rest()

    def close(self) -> None:
        if self.closed:
            return
        has_work_left = not self.ended and (self._on_end or not self.quiet)
        self._move(GroupState.CLOSED)
        self._on_close(self.lane)
        if self.opened_by is not None:
            self.opened_by.note_closed(self)
        if has_work_left:
            self._abandon_the_rest()
        self.notify()

    def _move(self, state: GroupState) -> None:
        self._state = GROUP_TRANSITIONS.move(self._state, state)
        self.ended = True
        self.closed = state is GroupState.CLOSED

    def _abandon_the_rest(self) -> None:
        for observer in self._observers:
            observer.abandoned(self.lane, input_unread=self.input is not None)
        if self.journal is not None and not self.quiet:
            self.journal.abandoned()
        self.withdraw_all()
        while self._on_end:
            self._on_end.pop(0)()
