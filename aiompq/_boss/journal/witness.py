"""Hears what the program sees. It tells the replay, and marks what no earlier run has marked."""

from __future__ import annotations

from collections.abc import Callable

from ..._system import system
from .record_types import Mark, Reached
from .recorder import Recorder
from .replay import Replay
from .reply_check import ReplyCheck
from .script import HAS_ENDED, WAS_SHOWN, Script

# It stands for what a job has sent that leaves no record.
NO_EVENT = -1


class Witness:
    def __init__(
        self,
        recorder: Recorder,
        script: Script,
        replay: Replay,
        reply_check: ReplyCheck | None,
        on_progress: Callable[[], None],
    ) -> None:
        self._recorder = recorder
        self._marked = script.marked
        self._replay = replay
        self._reply_check = reply_check
        self._on_progress = on_progress
        self._began_at: dict[int, float] = {}

    def saw(self, event: int) -> None:
        """The program is at work on it from now on."""
        if event != NO_EVENT:
            self.mark_shown(event)
            self.note_seen(event)

    def saw_at_once(self, event: int) -> None:
        self.mark_shown(event)

    def finished_with(self, event: int, mark: Mark = Mark.ENDED) -> None:
        if event == NO_EVENT:
            return
        began_at = self._began_at.get(event)
        if self._lacks(event, HAS_ENDED):
            self._recorder.mark(mark, event)
            if began_at is not None:
                self._recorder.note_work(system.clock.now() - began_at)
        self.forget(event)

    def woken(self, event: int) -> float:
        """Returns for how long the event's handler has been at work."""
        if self._replay.woken(event):
            self._on_progress()
        return system.clock.now() - self._began_at[event]

    def replied(self, event: int, value: object, error: Exception | None) -> None:
        if self._reply_check is not None:
            self._reply_check.replied(event, value, error)

    def cut_short(self, reached: Reached) -> None:
        if reached.wakings and self._lacks(reached.event, HAS_ENDED):
            self._recorder.note(reached)
        self.finished_with(reached.event, Mark.CUT_SHORT)

    def forget(self, event: int) -> None:
        self._began_at.pop(event, None)
        if event < len(self._marked):
            self._replay.finished_with(event)
            self._on_progress()

    def mark_shown(self, event: int) -> None:
        if self._lacks(event, WAS_SHOWN):
            self._recorder.mark(Mark.SHOWN, event)

    def take_back_shown(self, event: int) -> bool:
        return self._recorder.take_back(Mark.SHOWN, event)

    def note_seen(self, event: int) -> None:
        self._began_at[event] = system.clock.now()
        if event < len(self._marked):
            self._replay.seen(event)
            self._on_progress()

    def _lacks(self, event: int, bit: int) -> bool:
        return event >= len(self._marked) or not self._marked[event] & bit


class HandlerWitness:
    """It is the core's `TaskWitness`.

    A `def` handler sees its task when it is called, and an `async def` only when it is awaited.
    Which of them it is shows only after the call, so the first mark may have to be taken back.
    """

    __slots__ = ("_event", "_is_marked", "_seconds", "_wakings", "_witness")

    def __init__(self, witness: Witness, event: int) -> None:
        self._witness = witness
        self._event = event
        self._is_marked = False
        self._wakings = 0
        self._seconds = 0.0  # They are up to the latest waking.

    def calling(self) -> None:
        self._witness.mark_shown(self._event)
        self._is_marked = True

    def put_off(self) -> None:
        self._is_marked = not self._witness.take_back_shown(self._event)

    def began(self) -> None:
        if not self._is_marked:
            self.calling()
        self._witness.note_seen(self._event)

    def woken(self) -> None:
        self._wakings += 1
        self._seconds = self._witness.woken(self._event)

    def replied(self, value: object, error: Exception | None) -> None:
        self._witness.replied(self._event, value, error)

    def ended(self) -> None:
        self._witness.finished_with(self._event)

    def interrupted(self) -> None:
        self._witness.forget(self._event)

    def cut_short(self) -> None:
        self._witness.cut_short(Reached(self._event, self._wakings, round(self._seconds, 3)))
