"""The points at which a journal joins the core. `_boss/journal/` has the journals themselves.

Unlike an observer, a journal acts: it pauses and fails groups, and stands in for their jobs.
"""

from __future__ import annotations

from typing import Any, Protocol

from ..._protocol.messages import Effects, Reply
from ..._protocol.payload import Payload, Value
from ..._scheduler.work import Chunk


class TaskWitness(Protocol):
    """Hears how far the handler of one task has got."""

    def calling(self) -> None:
        """The handler is about to be called."""

    def put_off(self) -> None:
        """It has returned an awaitable, which will run later."""

    def began(self) -> None:
        """That awaitable is about to run."""

    def woken(self) -> None:
        """It goes on after an await. Only the handlers of asks are followed so closely."""

    def replied(self, value: object, error: Exception | None) -> None:
        """The handler of an ask has returned or raised this."""

    def ended(self) -> None: ...

    def interrupted(self) -> None:
        """Its group has ended, perhaps before it could finish."""

    def cut_short(self) -> None:
        """It has been cancelled or left out, because the job that has asked is gone."""


class GroupJournal(Protocol):
    """Hears what becomes of one group's jobs, each by its index in the lane."""

    def submitted(self, chunk: Chunk, parents: list[int]) -> None:
        """A worker has submitted these. `parents` has the ids of the jobs that have done so."""

    def finished(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        """These results have been unpickled, and go to the collector next."""

    def failed(self, job: Chunk, error: Exception, rank: int) -> None:
        """It will not be retried."""

    def acted(self, job: Chunk, effects: Effects) -> None:
        """The chunk's first job has had these effects accepted, and has not finished."""

    def old_reply(self, chunk: Chunk, job: int, ask: Payload) -> Reply | None:
        """There is one if a replay has just had this ask of this job handled."""

    def task_sent(self, chunk: Chunk, job: int, task: Payload, is_ask: bool) -> TaskWitness | None:
        """`job` is its sender's id."""

    def withdrawn(self, job: Chunk | None) -> None:
        """It is one job or, for None, all of them."""

    def dropped(self, chunk: Chunk) -> None:
        """These jobs were at or below the floor."""

    def abandoned(self) -> None:
        """The group is ending before its jobs have."""

    def distrust(self, chunk: Chunk) -> None:
        """A signal has reached the worker that holds these jobs."""


class JournalInUse(Protocol):
    """One file, which may serve many groups."""

    def frame_began(self, rank: int) -> None: ...
    def frame_ended(self) -> None: ...

    def frame_broke_off(self) -> None:
        """One of its messages has stopped the run, so the others are not handled."""

    def tick(self) -> None: ...

    def run_is_stopping(self) -> None:
        """Every group has failed, and nothing more will run."""

    def close(self) -> None: ...
