"""The one way in which a job is stopped, whatever the reason and whatever the kind of worker.

The rungs go from mild to forceful. A stop that climbs goes from the interruption to the one of the
last three that suits its kind of worker.

| rung | what happens |
|---|---|
| ask | The job gets `JobCancelled` at its next call of the worker. |
| interrupt | An exception is raised in the job, once, wherever it is. |
| kill | The worker's child process is killed, and a new one is started. |
| replace | The worker's thread is left behind, and a new one is started. |
| write off | The run goes on without that worker. It also follows a kill that has not worked. |

The reason decides where a stop begins, and whether it climbs any higher:

| reason | first rung | climbs | then the job |
|---|---|---|---|
| it is withdrawn | ask | no | is forgotten |
| its executor is closed | interrupt | no | is forgotten |
| its time-out | interrupt | yes | fails with `JobTimeout`, or is retried |
| another of its ranks has failed | interrupt | yes | has that rank's outcome |
| the boss closes | interrupt | yes | is forgotten |

A withdrawn wide job is the exception: when one of its ranks stops, that counts as a failure for the
others, which may be waiting for it. So that they can end in step, the close of a program that has
simply ended also begins by asking a wide job. Only a stop that climbs has to be remembered here.

A stop climbs when its `Countdown` of `grace` has run out. The ladder only decides: it is told of
events and the time, and returns steps. `_boss/stopping/job_stopper.py` carries them out.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto

from .._options import Options
from .._states import Transitions

# One tick uses up no more of a countdown than this. While the boss's loop is held up, a healthy
# worker's answer may be waiting, or may be too large to arrive without the boss's help.
_LONGEST_TICK = 0.15


class Rung(StrEnum):
    RUNNING = auto()
    ASK = auto()
    INTERRUPT = auto()
    KILL = auto()
    REPLACE = auto()
    WRITE_OFF = auto()


RUNG_TRANSITIONS = Transitions(
    "a stop",
    {
        Rung.RUNNING: {Rung.ASK: "it is withdrawn", Rung.INTERRUPT: "any other reason"},
        Rung.ASK: {},
        Rung.INTERRUPT: {
            Rung.KILL: "grace ends, in a child",
            Rung.REPLACE: "grace ends, in a thread",
            Rung.WRITE_OFF: "grace ends, in a rank",
        },
        Rung.KILL: {Rung.WRITE_OFF: "no death is reported"},
        Rung.REPLACE: {},
        Rung.WRITE_OFF: {},
    },
)


class Reason(StrEnum):
    WITHDRAWN = auto()
    EXECUTOR_CLOSED = auto()
    TIME_OUT = auto()
    OTHER_RANK_FAILED = auto()
    BOSS_CLOSES = auto()

    @property
    def first_rung(self) -> Rung:
        return Rung.ASK if self is Reason.WITHDRAWN else Rung.INTERRUPT

    @property
    def climbs(self) -> bool:
        """Nobody waits for the job of a stop that does not, so that is not worth a worker."""
        return self not in (Reason.WITHDRAWN, Reason.EXECUTOR_CLOSED)


@dataclass(slots=True)
class Countdown:
    """It counts only the time in which the boss would have heard an answer."""

    seconds: float
    counted_until: float
    used: float = 0.0

    def has_run_out(self, now: float) -> bool:
        self.used += min(now - self.counted_until, _LONGEST_TICK)
        self.counted_until = now
        return self.used > self.seconds


@dataclass(slots=True, eq=False)
class Climb:
    """One worker's job on its way up the ladder."""

    rank: int
    ticket: int | None  # It is None if the stop is for whatever the worker holds.
    reason: Reason
    forceful_rung: Rung
    countdown: Countdown
    rung: Rung = Rung.RUNNING


class Ladder:
    def __init__(self, grace: float) -> None:
        # With less than two ticks, one late tick would be enough to condemn a worker.
        self._grace = max(grace, 2 * _LONGEST_TICK)
        # A large process can take seconds to die, however short the program's `grace` is.
        self._seconds_to_die = max(grace, Options().grace)
        self._climbs: dict[tuple[int, Reason], Climb] = {}

    def climbs(self) -> list[Climb]:
        return list(self._climbs.values())

    def begin(
        self, rank: int, ticket: int | None, reason: Reason, forceful_rung: Rung, at: float
    ) -> None:
        """The job is interrupted at this time, which may be yet to come."""
        countdown = Countdown(self._grace, counted_until=at)
        self._climbs[rank, reason] = Climb(rank, ticket, reason, forceful_rung, countdown)

    def end(self, climb: Climb) -> None:
        """Its job has ended."""
        self._climbs.pop((climb.rank, climb.reason), None)

    def end_all(self) -> None:
        self._climbs.clear()

    def is_past_its_time_out(self, rank: int, ticket: int) -> bool:
        climb = self._climbs.get((rank, Reason.TIME_OUT))
        return climb is not None and climb.ticket == ticket and climb.rung is not Rung.RUNNING

    def excuse(self, rank: int) -> None:
        """This worker is not to blame for the time so far, so its countdowns begin again."""
        for reason in Reason:
            if climb := self._climbs.get((rank, reason)):
                climb.countdown.used = 0

    def tick(self, now: float) -> list[Climb]:
        """Returns the stops that have reached a new rung."""
        return [climb for climb in self.climbs() if self._advance(climb, now)]

    def _advance(self, climb: Climb, now: float) -> bool:
        if now < climb.countdown.counted_until:
            return False
        has_run_out = climb.countdown.has_run_out(now)
        if climb.rung is Rung.RUNNING:
            next_rung = Rung.INTERRUPT
        elif not has_run_out:
            return False
        else:
            next_rung = climb.forceful_rung if climb.rung is Rung.INTERRUPT else Rung.WRITE_OFF
        climb.rung = RUNG_TRANSITIONS.move(climb.rung, next_rung)
        if climb.rung is Rung.KILL:
            climb.countdown = Countdown(self._seconds_to_die, counted_until=now)
        elif climb.rung is not Rung.INTERRUPT:
            self.end(climb)
        return True
