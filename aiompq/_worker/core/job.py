"""The running job's state on its worker. The `Runner` alone changes it, with the lock held."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum, auto

from ..._protocol.exceptions import PackedError
from ..._states import Transitions
from ..._system.programs import Moment
from .effect_log import EffectLog


class JobPhase(StrEnum):
    RUNNING = auto()
    # It gets `JobCancelled` at its next call of the worker. Its outcome no longer counts.
    ASKED_TO_STOP = auto()
    # As well as that, an exception has been set off in it. That happens only once.
    INTERRUPTED = auto()
    # As `INTERRUPTED`, but its outcome is `JobTimeout`, whatever it raises or returns.
    TIMED_OUT = auto()


_INTERRUPTION = {JobPhase.INTERRUPTED: "its deadline, Close, or a Recall that interrupts"}
JOB_TRANSITIONS = Transitions(
    "a running job",
    {
        JobPhase.RUNNING: {
            JobPhase.ASKED_TO_STOP: "Recall, or Close with a respite",
            **_INTERRUPTION,
        },
        JobPhase.ASKED_TO_STOP: _INTERRUPTION,
        JobPhase.INTERRUPTED: {JobPhase.TIMED_OUT: "its deadline has passed"},
        JobPhase.TIMED_OUT: {},
    },
)
# Looking a member up in its class is slow, and each job with a state asks for these.
_RUNNING = JobPhase.RUNNING
_INTERRUPTED = JobPhase.INTERRUPTED, JobPhase.TIMED_OUT


class Companion:
    """What a feature does around one job."""

    # The job's function is called even if it has been asked to stop by then.
    starts_when_asked_to_stop = False
    # Other workers run the job too, and may be waiting for this one.
    has_other_ranks = False

    def begin(self) -> None:
        """It is called on the job's thread, without the lock."""

    def interrupted(self) -> None:
        """It is called on any thread, with the lock held, and again and again from then on."""

    def aborted(self) -> None:
        """The boss has interrupted the job, and may run it again. It follows `interrupted`."""

    def end(self, raised: BaseException | None, failure: PackedError | None) -> PackedError | None:
        """It is called on the job's thread, with the lock held. Returns the failure to report."""
        return failure


@dataclass(slots=True)
class JobState:
    """Most jobs never need one, and making it would cost a tiny job much of its time."""

    effect_log: EffectLog | None = None
    phase: JobPhase = JobPhase.RUNNING
    deadline: float = math.inf
    respite_ends: float = math.inf  # The boss has closed, and the job is interrupted then.
    began: Moment | None = None  # It is known if the job has a time-out.
    companion: Companion | None = None
    # An atomic job's effects wait here, and are sent only if it succeeds.
    deferred_effects: list[Callable[[], None]] = field(default_factory=list)

    @property
    def is_stopped(self) -> bool:
        return self.phase is not _RUNNING

    @property
    def is_interrupted(self) -> bool:
        return self.phase in _INTERRUPTED

    @property
    def is_given_up(self) -> bool:
        """The boss will send nothing more about it."""
        return self.is_interrupted or self.respite_ends < math.inf

    @property
    def has_other_ranks(self) -> bool:
        return self.companion is not None and self.companion.has_other_ranks

    def ask_to_stop(self) -> None:
        if not self.is_stopped:
            self.move(JobPhase.ASKED_TO_STOP)

    def move(self, phase: JobPhase) -> None:
        self.phase = JOB_TRANSITIONS.move(self.phase, phase)
