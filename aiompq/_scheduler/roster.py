"""What each worker is doing, as the boss sees it. It lasts from one boss to the next."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum, auto

from .._states import Transitions


class Status(StrEnum):
    # It has not said `Hello`. It can be sent jobs all the same, which wait for it.
    STARTING = auto()
    IDLE = auto()
    BUSY = auto()
    # It finishes the jobs that it holds, and is sent no more.
    DRAINING = auto()
    # Its job has been interrupted, and is on the ladder of `ladder.py`.
    BEING_STOPPED = auto()
    # It is stuck, and the run goes on without it. It may still be alive.
    WRITTEN_OFF = auto()
    DEAD = auto()


STARTING = Status.STARTING
IDLE = Status.IDLE
BUSY = Status.BUSY
DRAINING = Status.DRAINING
BEING_STOPPED = Status.BEING_STOPPED
WRITTEN_OFF = Status.WRITTEN_OFF
DEAD = Status.DEAD

_ALWAYS = {WRITTEN_OFF: "the boss gives up on it", DEAD: "it dies"}
_INTERRUPTED = {BEING_STOPPED: "it is interrupted"}
_DRAINED = {DRAINING: "it is drained"}
_REPLACED = {STARTING: "it is replaced"}
WORKER_TRANSITIONS = Transitions(
    "a worker",
    {
        STARTING: {IDLE: "it greets", BUSY: "it greets", **_DRAINED, **_INTERRUPTED, **_ALWAYS},
        IDLE: {BUSY: "it is sent jobs", **_REPLACED, **_DRAINED, **_INTERRUPTED, **_ALWAYS},
        BUSY: {IDLE: "its last job ends", **_DRAINED, **_INTERRUPTED, **_ALWAYS},
        DRAINING: {IDLE: "it is taken back", BUSY: "it is taken back", **_ALWAYS},
        BEING_STOPPED: {IDLE: "its job ends", BUSY: "its job ends", **_DRAINED, **_ALWAYS},
        WRITTEN_OFF: {DEAD: "it dies"},
        DEAD: {},
    },
)

_TAKE_JOBS = frozenset({STARTING, IDLE, BUSY})


class Roster:
    """The one owner of the workers' statuses. Each method is an event."""

    def __init__(self, ranks: Iterable[int]) -> None:
        self._statuses = dict.fromkeys(ranks, STARTING)
        self.in_service = set(self._statuses)  # These are neither written off nor dead.
        self.written_off: set[int] = set()

    def status(self, rank: int) -> Status:
        return self._statuses[rank]

    def takes_jobs(self, rank: int) -> bool:
        return self._statuses[rank] in _TAKE_JOBS

    def greeted(self, rank: int, has_jobs: bool) -> None:
        self._return_to_work(rank, STARTING, has_jobs)

    def jobs_changed(self, rank: int, has_jobs: bool, running_job_has_left: bool) -> bool:
        """Returns whether the worker takes jobs now."""
        status = self._statuses[rank]
        is_outdated = status is (IDLE if has_jobs else BUSY)
        if is_outdated or (running_job_has_left and status is BEING_STOPPED):
            self._move(rank, BUSY if has_jobs else IDLE)
            return True
        return status in _TAKE_JOBS

    def replaced(self, rank: int) -> None:
        """A rank that runs a wide job stays as it is while its child is replaced."""
        if self._statuses[rank] is IDLE:
            self._move(rank, STARTING)

    def drain(self, rank: int) -> None:
        if self._statuses[rank] is not DRAINING:
            self._move(rank, DRAINING)

    def take_back(self, rank: int, has_jobs: bool) -> None:
        self._return_to_work(rank, DRAINING, has_jobs)

    def interrupted(self, rank: int) -> None:
        """A worker that is draining takes no jobs anyway, and has to stay so afterwards."""
        if self.takes_jobs(rank):
            self._move(rank, BEING_STOPPED)

    def closed(self, rank: int) -> None:
        """It has answered the close of a boss, and is free for the next one."""
        if self._statuses[rank] in (DRAINING, BEING_STOPPED):
            self._move(rank, IDLE)

    def write_off(self, rank: int) -> None:
        self._move(rank, WRITTEN_OFF)
        self.in_service.remove(rank)
        self.written_off.add(rank)

    def died(self, rank: int) -> None:
        self._move(rank, DEAD)
        self.in_service.discard(rank)
        self.written_off.discard(rank)

    def _return_to_work(self, rank: int, only_from: Status, has_jobs: bool) -> None:
        if self._statuses[rank] is only_from:
            self._move(rank, BUSY if has_jobs else IDLE)

    def _move(self, rank: int, status: Status) -> None:
        self._statuses[rank] = WORKER_TRANSITIONS.move(self._statuses[rank], status)
