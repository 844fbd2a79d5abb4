"""How far one boss is from its end, and why. `_boss/stopping/run_stopper.py` alone changes it."""

from __future__ import annotations

from enum import StrEnum, auto

from ..._states import Transitions


class RunState(StrEnum):
    OPEN = auto()
    # The workers have been told to stop, and no job starts. The program's block is unwinding.
    CANCELLING = auto()
    # The program's block has ended, and the boss waits for the workers' answers.
    HALTING = auto()
    CLOSED = auto()


RUN_TRANSITIONS = Transitions(
    "a run",
    {
        RunState.OPEN: {
            RunState.CANCELLING: "a signal or a fault",
            RunState.HALTING: "the block ends",
        },
        RunState.CANCELLING: {RunState.HALTING: "the block ends"},
        RunState.HALTING: {RunState.CLOSED: "each worker has answered or is given up"},
        RunState.CLOSED: {},
    },
)


class Cause(StrEnum):
    """What has first stopped a run."""

    BLOCK_ENDED = auto()
    SIGNAL = auto()  # It has reached rank 0 or a worker.
    FAULT = auto()  # The library itself has raised.
    JOB_ABOVE_STOPPED = auto()


class Run:
    def __init__(self) -> None:
        self.state = RunState.OPEN
        # These two follow from the state. They are read for every message, so they are kept ready.
        self.is_open = True
        self.block_has_ended = False
        self.cause: Cause | None = None
        self.stopped_at = 0.0
        # The boss raises this in the end, unless the program's block has an error of its own.
        self.error: BaseException | None = None

    def stop(self, cause: Cause, now: float) -> None:
        """It has to be open."""
        self._move(RunState.HALTING if cause is Cause.BLOCK_ENDED else RunState.CANCELLING)
        self.cause = cause
        self.stopped_at = now

    def end_with(self, error: BaseException) -> None:
        self.error = error

    def note_block_unwound(self) -> None:
        self._move(RunState.HALTING)

    def close(self) -> None:
        self._move(RunState.CLOSED)

    def _move(self, state: RunState) -> None:
        self.state = RUN_TRANSITIONS.move(self.state, state)
        self.is_open = False
        self.block_has_ended = state is not RunState.CANCELLING
