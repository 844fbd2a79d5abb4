"""Carries out the steps that the `Replay` chooses, and does its waiting."""

from __future__ import annotations

import logging
from typing import NamedTuple, Protocol

from ..._errors import JournalError, SerializationError
from ..._scheduler.ladder import Countdown
from ..._system import system
from ..core.loop import BossLoop, OneTimeEvent
from .old_events import OldEvents
from .past import PENDING, Past
from .record_types import ChildBorn, Event, Raised, Returned, Sent
from .replay import Awaited, Replay, Step, Wait
from .script import Act, Kind
from .stage import Stage, Unfinished

_log = logging.getLogger("aiompq")

_WITH_AN_EVENT = frozenset({Act.DELIVER, Act.SHOW_RESULT, Act.SHOW_AT_ONCE})
# None of these runs any of the program's code.
_QUIET_KINDS = frozenset({Kind.UNSEEN, Kind.RESULT})


class _Unreadable(NamedTuple):
    step: Step
    error: SerializationError
    has_more_steps: bool


class Audience(Protocol):
    """It is the queue, or the calls, for which a journal is replayed."""

    @property
    def has_left(self) -> bool: ...
    @property
    def is_ready(self) -> bool: ...

    def replay_began(self) -> None:
        """No other job may start now. The program has to rebuild its state, and may cancel."""

    def replay_waits(self, awaited: Awaited) -> None: ...
    def replay_ended(self) -> None: ...
    def fail(self, error: BaseException) -> None: ...

    def stage_of(self, root: int) -> Stage | None:
        """It is None once the root's group has ended."""

    def restore(self, root: int, job: Unfinished) -> None:
        """It is that root, or one of its descendants."""

    def steps_ended(self, root: int) -> None:
        """Only its answer may be left, if it is a call."""

    async def answer(self, root: int) -> None: ...


class Player:
    def __init__(self, loop: BossLoop, past: Past, replay: Replay, audience: Audience) -> None:
        self._loop = loop
        self._past = past
        self._replay = replay
        self._audience = audience
        self._events = OldEvents(past)
        self.is_playing = False
        self._bell: OneTimeEvent | None = None
        self._patience = Countdown(0, counted_until=0)  # It begins anew with each progress.
        self._given_up: set[Awaited] = set()
        self._has_warned = False
        self._unreadable: _Unreadable | None = None  # It has to be dealt with before any step.

    def begin(self, root: int) -> None:
        """The program has given this root again."""
        if self._replay.is_late(root) and Awaited.GIFT in self._given_up:
            self.warn("a job has been given later than the replay could wait for it")
        has_steps = self._replay.given(root)
        self.start()
        if not has_steps:
            self._audience.steps_ended(root)

    def start(self) -> None:
        self.note_progress()
        if not self.is_playing and self._replay.next() is not None:
            self.is_playing = True
            self._audience.replay_began()
            self._loop.spawn(self._play)

    def note_progress(self) -> None:
        self._renew_patience()
        self.ring()

    def ring(self) -> None:
        if self._bell is not None:
            self._bell.set()
            self._bell = None
            self._loop.note_woken_task()

    def hurry(self) -> None:
        """A reader wants its next result. If that is due, it need not wait for the loop."""
        while self.is_playing and self._audience.is_ready and self._unreadable is None:
            step = self._replay.next()
            if not (isinstance(step, Step) and self._is_quiet(step) and self._try(step)):
                return
            if step.act is Act.SHOW_RESULT or self._loop.starved:
                return

    async def _play(self) -> None:
        audience = self._audience
        try:
            while not audience.has_left:
                if self._loop.starved:
                    await self._loop.breathe()
                elif self._unreadable is not None:
                    await self._deal_with(self._unreadable)
                elif not audience.is_ready:
                    await self._wait_for_the_bell()
                    self._renew_patience()
                elif (step := self._replay.next()) is None:
                    break
                elif isinstance(step, Wait):
                    await self._wait(step)
                elif step.act is Act.ANSWER:
                    self._replay.pop()
                    await audience.answer(step.root)
                    self._renew_patience()
                elif not self._try(step):
                    await self._events.fetch(step.subject)
                    self._renew_patience()
        except JournalError as error:
            audience.fail(error)
        self.is_playing = False
        audience.replay_ended()

    async def _deal_with(self, unreadable: _Unreadable) -> None:
        step = unreadable.step
        stored = await self._events.fetch_job(self._past.actors[step.subject])
        self._unreadable = None
        stage = self._audience.stage_of(step.root)
        if stage and (job := stage.deal_with_unreadable(step.subject, stored, unreadable.error)):
            self._audience.restore(step.root, job)
        if not unreadable.has_more_steps:
            self._audience.steps_ended(step.root)

    async def _wait(self, wait: Wait) -> None:
        self._patience.seconds = wait.seconds
        if wait.seconds and not self._patience.has_run_out(system.clock.now()):
            self._audience.replay_waits(wait.awaited)
            return await self._wait_for_the_bell()
        self._renew_patience()
        if self._replay.give_up(wait.awaited):
            self._given_up.add(wait.awaited)
            if wait.awaited is Awaited.OUTCOME and wait.seconds:
                self.warn(
                    f"for {wait.seconds:.0f} s a handler has not ended while a call that had "
                    "failed was running again. It may be waiting for a call that comes later"
                )
            elif wait.awaited is Awaited.OUTCOME:
                self.warn("the program has given up a call for which it had waited the first time")
            elif wait.awaited is Awaited.WORK:
                self.warn(
                    f"for {wait.seconds:.0f} s the program has not taken a result, or not finished "
                    "with a result or a task, as it had at this point the first time"
                )

    def _renew_patience(self) -> None:
        self._patience.used = 0
        self._patience.counted_until = system.clock.now()

    async def _wait_for_the_bell(self) -> None:
        """The journal rings it at each tick too, so this needs no timer."""
        self._bell = self._loop.new_event()
        await self._bell.wait()

    def _is_quiet(self, step: Step) -> bool:
        if step.act in _WITH_AN_EVENT:
            return self._past.script.kinds[step.subject] in _QUIET_KINDS
        return step.act not in (Act.ANSWER, Act.CANCEL_HANDLER)

    def _try(self, step: Step) -> bool:
        """Returns False if the step's event has to be fetched first."""
        stage = self._audience.stage_of(step.root)
        event = None
        if stage is not None and step.act in _WITH_AN_EVENT and not self._past.void[step.subject]:
            event = self._events.take(step.subject)
            if event is None:
                return False
        has_more = self._replay.pop()
        self._renew_patience()
        if stage is not None and event is not None:
            try:
                self._repeat(stage, step, event)
            except SerializationError as error:
                self._unreadable = _Unreadable(step, error, has_more)
                self.ring()
                return True
        elif stage is not None and step.act is Act.CANCEL_HANDLER:
            stage.cancel_handler(step.subject)
        if not has_more:
            self._audience.steps_ended(step.root)
        return True

    def _repeat(self, stage: Stage, step: Step, event: Event) -> None:
        if self._replay.has_lost(step):
            if isinstance(event, ChildBorn):
                self._replay.lost_child(event.child)
            return
        match event:
            case Returned():
                stage.repeat_result(step.subject, event)
            case Sent():
                stage.repeat_task(step.subject, event)
            case Raised():
                stage.repeat_failure(step.subject, event)
            case ChildBorn() if self._past.states[event.child] == PENDING:
                if not self._replay.is_withdrawn(step.root):
                    job = Unfinished(stage.chunk_of(event.job), event.child, None)
                    self._audience.restore(step.root, job)

    def warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            path = self._past.log.file.path
            _log.warning("aiompq: %s is not replayed in its old order, because %s", path, cause)
