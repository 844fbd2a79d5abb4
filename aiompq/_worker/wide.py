"""One rank's part in a job with several ranks, and the communicator of any job."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._errors import JobCancelled
from .._protocol import messages as m
from .._protocol.exceptions import PackedError
from .._protocol.payload import Payload
from .._shared import worker_cells
from .._system import PerProcess, system
from .._transport.base import Transport
from .effects import Effects
from .runner import Extension, Runner
from .shares import Shares

# How long a rank whose collective has broken waits for the boss to confirm that another has failed.
_SECONDS_FOR_THE_CAUSE = 3.0
_SECONDS_FOR_A_LATE_ARRIVAL = 0.5
# That wait takes at most this part of `grace`, after which the boss writes the rank off.
_MOST_OF_GRACE = 0.25

# Messages may still be under way on the communicator of a job that has failed. MPI would deliver
# them to the next communicator that it makes in its place, so these are never freed.
_spoilt = PerProcess(list[Any])


class Membership(Extension):
    """For an ordinary job there is one only once it has asked for its communicator."""

    def __init__(
        self, runner: Runner, effects: Effects, shares: Shares, members: m.Members | None
    ) -> None:
        self._runner, self._effects, self._shares = runner, effects, shares
        self.transport = runner.link.transport
        self.ranks = ranks = members.ranks if members else [self.transport.rank]
        self.wide = members is not None
        self.is_first = ranks[0] == self.transport.rank
        self.numbers: Sequence[int] = (
            [runner.numbers[r] for r in ranks] if runner.numbers else ranks
        )
        self.stuck: list[int] = []
        self._give_up_at = math.inf
        self._comm: Any = None
        self._is_revocable = self.transport.fault_tolerant and len(ranks) > 1
        self._began = system.programs.present_moment()
        self._is_aborted = self._is_in_a_run = False

    @property
    def comm(self) -> Any:
        if self._comm is None:
            from .._transport.communicators import communicator_of_one

            self._comm = communicator_of_one()
        return self._comm

    def begin(self) -> None:
        """Even a job that has been stopped does this, because its other ranks wait for it here."""
        if len(self.ranks) > 1:
            self._comm = self.transport.communicators.make(self.ranks)
        if self._is_revocable:
            self.transport.communicators.make_revocable(self._comm)

    def interrupted(self) -> None:
        if self._is_revocable and self._comm is None:
            self.transport.communicators.break_off()
        elif self._is_revocable:
            self.transport.communicators.revoke(self._comm)

    def aborted(self) -> None:
        self._is_aborted = True
        # Under a sub-supervisor this waits, or a job could return a result that the kill cut short.
        if not self._is_in_a_run:
            with system.programs.ending(self._began, self._runner.shared_thread):
                pass

    def end(self, raised: BaseException | None, failure: PackedError | None) -> None:
        runner, state = self._runner, self._runner.current()
        began = self._comm is not None or not self._is_revocable
        if began and self._is_revocable and self._follows_from_another_failure(raised):
            self.interrupted()
            late = system.clock.now() + _SECONDS_FOR_THE_CAUSE
            runner.link.wait_until(lambda: state.stopped or system.clock.now() > late)
        returned = raised is None and not state.timed_out
        if self.wide:
            error = None if state.stopped else failure
            returned = self._effects.leave(returned, error, self.stuck, began)
        if self._is_aborted:
            self.aborted()
        if not returned:
            self.interrupted()
        comm, self._comm = self._comm, None
        self._is_revocable, revoked = False, self._is_revocable
        if comm is not None and len(self.ranks) == 1:
            from .._transport.communicators import free_communicator

            free_communicator(comm)
        elif comm is not None and (returned or revoked):
            self.transport.communicators.free(comm)
        elif comm is not None:
            _spoilt.get().append(comm)

    def _follows_from_another_failure(self, error: BaseException | None) -> bool:
        while error is not None:
            if self.transport.communicators.follows_from_a_failure(error):
                return True
            error = error.__cause__ or error.__context__
        return False

    # For a sub-supervisor and its workers

    @contextmanager
    def supervising(self) -> Iterator[None]:
        """A run stops by its own protocol, and not by an exception in the middle of the library."""
        interrupter = self._runner.interrupter
        cells = worker_cells.get()
        armed = interrupter.armed
        interrupter.armed = False
        cells.supervising = self.is_first
        self._is_in_a_run = True
        try:
            yield
        finally:
            interrupter.armed = armed
            cells.supervising = False
            self._is_in_a_run = False

    def connect(self) -> Transport:
        """A transport between the job's ranks."""
        transport = self.transport.communicators.connect(self.comm, self._check_arrivals)
        transport.set_cores(1 / self.transport.ranks_per_core)
        return transport

    def is_stopped(self) -> bool:
        return self._runner.current().stopped

    def ask_for_time(self) -> None:
        self._runner.report.notes.append(m.StillStopping())

    def waits_in_vain(self) -> bool:
        """For a wait on ranks that may have been stopped before they got there."""
        if self._runner.current().interrupted:
            patience = min(_SECONDS_FOR_A_LATE_ARRIVAL, _MOST_OF_GRACE * self._runner.grace)
            self._give_up_at = min(self._give_up_at, system.clock.now() + patience)
        return system.clock.now() > self._give_up_at

    def _check_arrivals(self) -> None:
        if self.waits_in_vain():
            raise JobCancelled

    def shared_payload(self, key: m.ShareKey) -> Payload | None:
        return self._shares.payload_of(key)
