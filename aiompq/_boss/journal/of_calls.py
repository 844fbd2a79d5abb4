"""Puts a journal behind calls. Any number of them share it, and each has a group of its own.

Calls return one at a time, with a few turns of the event loop between two. The program has then
reacted to one value before it gets the next, in a first run just as in a resume. Otherwise what
`asyncio.wait` reports together, for one, would depend on timing.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from enum import StrEnum, auto
from functools import partial
from typing import Any

from ..._errors import AiompqError, Stopped
from ..._job import Job
from ..._scheduler.place import HELD
from ..._scheduler.work import Backlog, Chunk
from ..._system import system
from ..core.group import Hold, Pause
from ..core.handling import current_handling
from ..core.loop import OneTimeEvent
from ..jobs.calls import Call
from ..services import Services
from ..tasks.mailbox import Delivery
from .matching import Recogniser
from .open_journal import OpenJournal, load
from .record_types import Excused, Mark, Pace, Superseded, Watching
from .recording import Recording
from .replay import Awaited
from .script import NO_STEP
from .stage import Stage, Unfinished

# A task's value takes four turns to get through `asyncio.wait` and into a new task's call.
TURNS_TO_REACT = 6
_SECONDS_OF_A_PROMPT_CALL = 0.02

_answered_at: ContextVar[float | None] = ContextVar("aiompq_answered_at", default=None)


class _Phase(StrEnum):
    # The journal is still being read.
    UNMATCHED = auto()
    REPLAYING = auto()
    # Its old events have come. Its unfinished jobs wait for the end of the replay.
    HELD_BACK = auto()
    RUNNING = auto()
    # It waits for its turn to return or raise.
    DECIDED = auto()
    OVER = auto()


class JournalledCall(Call):
    """It collects for the call's group, and stands between that and the caller."""

    stage: Stage
    root = -1
    error: BaseException | None = None

    def __init__(self, journal: CallJournal, caller: Call, job: Job[Any]) -> None:
        self._journal = journal
        self.caller = caller
        self.job: Job[Any] | None = job  # It is kept only until it has been matched.
        self.phase = _Phase.UNMATCHED
        self.given_at = system.clock.now()
        self.unqueued: list[Unfinished] = []

    @property
    def has_started(self) -> bool:
        """Whether a worker has got its job, in this run or, to the end, in an earlier one."""
        if self.phase is not _Phase.RUNNING or self.group is None:
            return self.phase in (_Phase.DECIDED, _Phase.OVER)
        own = (chunk for chunk in self.group.lane.chunks.values() if chunk.index == 0)
        return all(chunk.place is HELD for chunk in own)

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        """Tells that have arrived are handled first. A second run would not send them again."""
        self.error = self.error or error
        self._journal.after_the_frame(self._withdraw_the_rest)
        return True

    def _withdraw_the_rest(self) -> None:
        if self.group is not None and self.group.lane.unfinished:
            self.group.withdraw_all()

    def ended(self, error: BaseException | None) -> None:
        self.group = None
        self.error = self.error or error
        self._journal.decided(self)


class _CallRecording(Recording):
    root = -1

    def failed(self, job: Chunk, error: Exception, rank: int) -> None:
        super().failed(job, error, rank)
        self.old_replies.explain(error)

    def abandoned(self) -> None:
        """Part of this call's frame is dropped. Other calls go on, so only it is forgotten."""
        if self._recorder.frame_from and self.root >= 0:
            self._recorder.note(Superseded(self.root))


class CallJournal:
    is_ready = True

    def __init__(
        self, services: Services, path: str, backlog: Backlog, has_callers_on_the_loop: bool
    ) -> None:
        self._has_callers_on_the_loop = has_callers_on_the_loop
        self._services = services
        self._engine = services.engine
        self._loop = services.engine.loop
        self._backlog = backlog
        self._journal: OpenJournal | None = None
        self._error: BaseException | None = None
        self._unmatched: dict[JournalledCall, Chunk] = {}
        self._old_calls: dict[int, JournalledCall] = {}  # They are by root, until they are over.
        self._held_back: dict[JournalledCall, None] = {}
        self._decided: deque[JournalledCall] = deque()  # No earlier run has answered these.
        self._bell: OneTimeEvent | None = None
        self._slow_handlers: set[Delivery] = set()  # They have been at work at every look.
        self._is_program_reacting = False
        self._given_at = system.clock.now()
        self._is_loaded = self._loop.new_event()
        self._loop.spawn(partial(self._serve, path))

    # For callers

    async def opened(self) -> None:
        """A call need not wait for this, because it gets the same error."""
        await self._is_loaded.wait()
        if self._error is not None:
            raise self._error

    def close(self, error: BaseException) -> None:
        """The boss may go on. The calls that have not been answered fail with this error."""
        self.fail(error)
        self._ring()
        if self._journal in self._engine.journals:
            self._engine.journals.remove(self._journal)
            self._journal.close()

    def add(self, caller: Call, job: Job[Any]) -> JournalledCall:
        if self._error is not None:
            raise self._error
        call = JournalledCall(self, caller, job)
        handling = current_handling.get()
        backlog = self._backlog if handling is None else handling.backlog_for_calls()
        group = self._engine.open_group(call, backlog)
        call.moved_to(group)
        group.note_waiter()
        group.hold(Hold.REPLAY)
        try:
            chunk = self._engine.make_chunk(group, job, capture=False)
            if self._journal is None:
                self._unmatched[call] = chunk
            else:
                self._match(self._journal, call, chunk)
        except BaseException:
            call.phase = _Phase.OVER
            group.close()
            raise
        return call

    def withdraw(self, call: JournalledCall) -> None:
        """It does nothing to a call that has returned or raised."""
        phase = call.phase
        if phase is _Phase.OVER:
            _answered_at.set(system.clock.now())
            return
        self._forget(call)
        if phase is not _Phase.UNMATCHED and self._journal is not None:
            self._note_withdrawal(self._journal, call)
        if call.group is not None:
            call.group.close()

    def after_the_frame(self, action: Callable[[], None]) -> None:
        assert self._journal is not None
        self._journal.after_the_frame(action)

    def decided(self, call: JournalledCall) -> None:
        if call.phase is _Phase.OVER:
            return
        journal = self._journal
        # A value must not overtake others as the run stops. It waits for `run_is_stopping`.
        is_stopped = call.error is not None and not self._engine.run.is_open
        has_no_turn = call.phase is _Phase.UNMATCHED or is_stopped
        if journal is None or has_no_turn or self._error is not None:
            return self._tell_the_caller(call)
        call.phase = _Phase.DECIDED
        if self._was_answered(call):
            journal.replay.has_its_outcome(call.root)
            journal.player.note_progress()
        else:
            self._decided.append(call)
            self._ring()

    # As the journal's `Owner`

    @property
    def has_left(self) -> bool:
        return self._error is not None or not self._engine.run.is_open

    def replay_began(self) -> None:
        """Calls are held back one by one, because one that had failed has to run at once."""

    def replay_waits(self, awaited: Awaited) -> None:
        """That job may take long, so others start if no task of theirs can overtake old values."""
        if awaited is not Awaited.OUTCOME:
            return
        if not self._services.tasks.registered:
            self._start_those_held_back()
        self._look_for_a_stuck_handler()

    def _look_for_a_stuck_handler(self) -> None:
        """It may wait for a call that waits for the replay, and keep that job from ending."""
        assert self._journal is not None
        at_work = set(self._services.tasks.at_work())
        self._slow_handlers &= at_work
        if not self._slow_handlers:
            self._slow_handlers = at_work
            self._journal.player.note_progress()

    def replay_ended(self) -> None:
        self._slow_handlers.clear()
        self._start_those_held_back()
        self._ring()

    def fail(self, error: BaseException) -> None:
        self._error = self._error or error
        for group in list(self._engine.groups.values()):
            if isinstance(call := group.collector, JournalledCall) and call._journal is self:
                group.fail(error)
        self._fail_those_decided(error)

    def stage_of(self, root: int) -> Stage | None:
        call = self._old_calls.get(root)
        return None if call is None or call.group is None else call.stage

    def restore(self, root: int, job: Unfinished) -> None:
        self._old_calls[root].unqueued.append(job)

    def steps_ended(self, root: int) -> None:
        if (call := self._old_calls.get(root)) and call.phase is _Phase.REPLAYING:
            self._start_or_hold_back(call)

    async def answer(self, root: int) -> None:
        if (call := self._old_calls.get(root)) is not None:
            await self._answer(call)

    def tick(self, is_disk_slow: bool) -> None:
        reason = Pause.SLOW_DISK, self
        if is_disk_slow:
            self._engine.scheduler.pause(self._backlog, reason)
        elif reason in self._backlog.pauses:
            self._engine.scheduler.resume(self._backlog, reason)
            self._loop.wake_poller()

    def superseded(self, root: int) -> None:
        pass

    def run_is_stopping(self) -> None:
        self._fail_those_decided(Stopped())

    # Calls come

    async def _serve(self, path: str) -> None:
        try:
            writer = await load(self._services, path, rerun_failed=True, has_calls=True)
        except (AiompqError, RuntimeError) as error:
            return self.fail(error)
        finally:
            self._is_loaded.set()
        watching = Watching(shows_results=False, has_calls=True)
        journal = OpenJournal(self._services, writer, self, watching)
        self._journal = journal
        journal.tick()
        journal.player.start()
        for call, chunk in list(self._unmatched.items()):
            try:
                self._match(journal, call, chunk)
            except Exception as error:
                self._engine.groups[chunk.lane].fail(error)
        while self._error is None:
            if self._decided and not (journal.player.is_playing or self.has_left):
                await self._answer_for_the_first_time(journal, self._decided.popleft())
                if self._loop.starved:
                    await self._loop.breathe()
            else:
                self._bell = self._loop.new_event()
                await self._bell.wait()

    def _match(self, journal: OpenJournal, call: JournalledCall, chunk: Chunk) -> None:
        job = call.job
        assert job is not None and call.group is not None
        match = Recogniser(journal.matcher, job.fn, is_input=False, mapped=False)(job)
        call.job = None
        self._unmatched.pop(call, None)
        scheduler = self._engine.scheduler
        recording = _CallRecording(journal.recorder, journal.witness, scheduler, True)
        call.stage = Stage(journal, call.group, recording)
        if match.old is None:
            journal.recorder.input_ended()  # Calls have none.
            pace = self._pace(since=_answered_at.get() or self._given_at)
            call.root = recording.root = call.stage.record_new(chunk, [match], False, pace)
            call.unqueued.append(Unfinished(chunk, call.root, 0))
            journal.player.ring()
            self._start_or_hold_back(call)
        else:
            call.root = recording.root = match.old
            call.phase = _Phase.REPLAYING
            self._old_calls[call.root] = call
            if call.stage.recognise_old(chunk, 0, 0, match):
                call.unqueued.append(Unfinished(chunk, call.root, 0))
            journal.player.begin(call.root)
        self._given_at = call.given_at

    def _pace(self, since: float) -> Pace | None:
        gap = system.clock.now() - since
        is_prompt = self._is_program_reacting or gap < _SECONDS_OF_A_PROMPT_CALL
        return None if is_prompt else Pace(phase=0, gap=round(gap, 3))

    def _excuse_those_left_out(self, journal: OpenJournal) -> None:
        """This run is adding a path of its own, on which a later one should not wait for those."""
        if left_out := journal.replay.take_those_left_out():
            journal.recorder.note(Excused(left_out))

    def _start_or_hold_back(self, call: JournalledCall) -> None:
        assert self._journal is not None
        if call.unqueued and self._journal.player.is_playing and not self._was_answered(call):
            call.phase = _Phase.HELD_BACK
            self._held_back[call] = None
        else:
            self._start(call)

    def _start_those_held_back(self) -> None:
        for call in list(self._held_back):
            if call in self._held_back:
                self._start(call)

    def _start(self, call: JournalledCall) -> None:
        self._held_back.pop(call, None)
        group = call.stage.group
        if group.ended:
            return
        call.phase = _Phase.RUNNING
        for job in call.unqueued:
            call.stage.restore(job)
        call.unqueued.clear()
        group.release(Hold.REPLAY)

    # Calls go

    def _was_answered(self, call: JournalledCall) -> bool:
        assert self._journal is not None
        answers = self._journal.past.script.answers
        return call.root < len(answers) and answers[call.root] != NO_STEP

    async def _answer_for_the_first_time(self, journal: OpenJournal, call: JournalledCall) -> None:
        if call.phase is _Phase.DECIDED:
            self._excuse_those_left_out(journal)
            journal.recorder.mark(Mark.ANSWERED, call.root)
            await self._answer(call)

    async def _answer(self, call: JournalledCall) -> None:
        self._tell_the_caller(call)
        if not self._has_callers_on_the_loop:
            return
        self._is_program_reacting = True
        with self._services.tasks.holding_back():
            for _ in range(TURNS_TO_REACT):
                await self._loop.take_a_turn()
            self._is_program_reacting = False
        # Async handlers that have been held back begin now.
        await self._loop.take_a_turn()

    def _tell_the_caller(self, call: JournalledCall) -> None:
        self._forget(call)
        call.caller.value = call.value
        call.caller.ended(call.error)

    def _fail_those_decided(self, error: BaseException) -> None:
        for call in [*self._decided, *self._old_calls.values()]:
            if call.phase is _Phase.DECIDED:
                call.error = error
                self._tell_the_caller(call)

    def _note_withdrawal(self, journal: OpenJournal, call: JournalledCall) -> None:
        if call.root in range(len(journal.past.states)):
            journal.replay.call_withdrawn(call.root)
            journal.player.note_progress()
        if self._engine.run.is_open and not journal.player.is_playing:
            journal.recorder.mark(Mark.CANCELLED, call.root)

    def _forget(self, call: JournalledCall) -> None:
        call.phase = _Phase.OVER
        self._unmatched.pop(call, None)
        self._old_calls.pop(call.root, None)
        self._held_back.pop(call, None)

    def _ring(self) -> None:
        if self._bell is not None:
            self._bell.set()
            self._bell = None
            self._loop.note_woken_task()
