"""The communicator of one job on one rank, from its making to its end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import StrEnum, auto
from typing import Any

from ..._states import Transitions
from ..._system import system
from ..._transport.base import Traffic, Transport


class CommState(StrEnum):
    UNMADE = auto()
    # This rank has made it, and others may not have. Under ULFM, revoking it now can crash them.
    HALF_MADE = auto()
    READY = auto()
    REVOKED = auto()


COMM_TRANSITIONS = Transitions(
    "a job's communicator",
    {
        CommState.UNMADE: {CommState.HALF_MADE: "this rank makes it"},
        CommState.HALF_MADE: {
            CommState.READY: "every rank has made it",
            CommState.REVOKED: "another rank never comes",
        },
        CommState.READY: {CommState.REVOKED: "the job is interrupted or fails"},
        CommState.REVOKED: {},
    },
)


class OwnCommunicator:
    """It is for a job on one rank. Most never ask for it, and MPI may not even be there."""

    def __init__(self) -> None:
        self._comm: Any = None

    def hand_out(self) -> Any:
        if self._comm is None:
            from ..._transport.communicators import communicator_of_one

            self._comm = communicator_of_one()
        return self._comm

    def free(self) -> None:
        if self._comm is not None:
            from ..._transport.communicators import free_communicator

            free_communicator(self._comm)


class SharedCommunicator:
    def __init__(self, transport: Transport, ranks: Sequence[int]) -> None:
        self._communicators = transport.communicators
        self._ranks = ranks
        self.is_revocable = transport.fault_tolerant
        self._state = CommState.UNMADE
        self._comm: Any = None
        self.is_handed_out = False
        self._first_woken_at: float | None = None

    @property
    def was_made(self) -> bool:
        return self._state is not CommState.UNMADE

    @property
    def comm(self) -> Any:
        """It is for the library's own use."""
        return self._comm

    def hand_out(self) -> Any:
        self.is_handed_out = True
        return self._comm

    def make(self, lock: Any, check_regrouping: Callable[[], None]) -> None:
        """It waits for the other ranks, so it takes the worker's lock only to note its progress."""
        comm = self._communicators.make(self._ranks, check_regrouping, self._is_woken)
        with lock:
            self._comm = comm
            self._move(CommState.HALF_MADE)
        if self.is_revocable:
            self._communicators.make_revocable(comm)
        with lock:
            if self._state is CommState.HALF_MADE:
                self._move(CommState.READY)

    def wake_the_ranks(self, patience: float) -> None:
        """Under ULFM, end every wait of this job's ranks for each other. It may be repeated.

        A rank that is still making the communicator gets `patience` seconds to finish that.
        """
        if not self.is_revocable or self._state is CommState.REVOKED:
            return
        now = system.clock.now()
        if self._first_woken_at is None:
            self._first_woken_at = now
        has_had_time = now >= self._first_woken_at + patience
        if self._state is CommState.READY or (self.was_made and has_had_time):
            self._move(CommState.REVOKED)
            self._communicators.revoke(self._comm)

    def follows_from_another_failure(self, error: BaseException | None) -> bool:
        while error is not None and self.is_revocable and self.was_made:
            if self._communicators.follows_from_a_failure(error):
                return True
            error = error.__cause__ or error.__context__
        return False

    def traffic(self) -> Traffic | None:
        return self._communicators.traffic(self._comm) if self.was_made else None

    def free(self) -> None:
        if self.was_made:
            self._communicators.free(self._comm)

    def _is_woken(self) -> bool:
        return self._first_woken_at is not None

    def _move(self, state: CommState) -> None:
        self._state = COMM_TRANSITIONS.move(self._state, state)
