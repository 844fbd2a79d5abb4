"""One rank's part in a job with several ranks, and the communicator of any job.

Messages may still be under way on the communicator of a job that has failed, and MPI would deliver
them to the next communicator that takes its place, even after a revocation. So it is kept, unless
the boss finds that all the ranks have left it in step. `_boss/wide.py` has that rule. It cannot see
everything that compiled code does, so even then a communicator that the job has used is freed only
when room for new ones would otherwise run short.
"""

from __future__ import annotations

import math
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._errors import AiompqError
from ..._protocol import messages as m
from ..._protocol.exceptions import PackedError, pack_error
from ..._system import PerProcess, system
from ..core.feature import Handlers, WorkerFeature
from ..core.job import Companion, JobPhase
from ..core.runner import Runner
from ..effects import EffectSender
from ..shares import ShareCopies
from .communicator import OwnCommunicator, SharedCommunicator
from .supervision import Supervision, patience_with_other_ranks

# A rank whose collective has broken waits this long to hear that another has failed.
_SECONDS_FOR_THE_CAUSE = 3.0

# MPICH has room for 2,048, of which a job may take two.
_MOST_KEPT_NEEDLESSLY = 200

# These are never freed.
_spoilt = PerProcess(list[SharedCommunicator])
# These have been left in step, and the oldest comes first.
_left_in_step = PerProcess(deque[SharedCommunicator])


class Memberships(WorkerFeature):
    def __init__(
        self,
        runner: Runner,
        effects: EffectSender,
        shares: ShareCopies,
        number_of: Callable[[int], int],
    ) -> None:
        self.runner = runner
        self.effects = effects
        self.shares = shares
        self.number_of = number_of
        self._next_ranks: list[int] | None = None  # They are those of the `Work` that comes next.
        self._is_regrouping_blocked = False
        self._unsettled: dict[int, SharedCommunicator] = {}  # They are by their job's ticket.

    def handlers(self) -> Handlers:
        return {
            m.Members: self._on_members,
            m.Regroup: lambda message: self.runner.link.transport.communicators.regroup(),
            m.RegroupingBlocked: self._on_regrouping_blocked,
            m.FreeCommunicator: self._on_free,
        }

    def closed(self) -> None:
        self._is_regrouping_blocked = False
        _spoilt.get().extend(self._unsettled.values())
        self._unsettled.clear()

    @property
    def current(self) -> Membership | None:
        """There is one if the running job has the option `ranks`."""
        state = self.runner.state
        companion = state.companion if state is not None else None
        return companion if isinstance(companion, Membership) else None

    def join_if_wide(self) -> None:
        """A wide job goes only to idle workers, so it is the running job as soon as it comes."""
        if self._next_ranks is not None:
            self.runner.accompany(Membership(self, self._next_ranks))
            self._next_ranks = None

    def current_or_solo(self) -> Membership | Solo:
        companion = self.runner.job_state().companion
        if not isinstance(companion, Membership | Solo):
            companion = Solo()
            self.runner.accompany(companion)
        return companion

    def keep_until_settled(self, communicator: SharedCommunicator) -> None:
        self._unsettled[self.runner.ticket] = communicator

    def free(self, ticket: int) -> None:
        if communicator := self._unsettled.pop(ticket, None):
            communicator.free()

    def explain_shortage(self, error: BaseException | None) -> AiompqError | None:
        """Returns an error in this one's place, if it comes of the communicators never freed."""
        unfreed = len(self._unsettled) + len(_spoilt.get())
        communicators = self.runner.link.transport.communicators
        if error is None or not communicators.have_run_out(error, unfreed):
            return None
        return AiompqError(
            f"MPI has run out of communicators. This rank cannot free those of {unfreed} earlier "
            "wide jobs that failed or were stopped, because stale messages may be left on them. "
            "Have the ranks of a job agree on an error with `allreduce` and raise it at the same "
            "line, or have them return a value that stands for the failure."
        )

    def check_regrouping(self) -> None:
        """It is called while a job waits for one."""
        if self._is_regrouping_blocked:
            from ..._pool_errors import WorkerLostError

            raise WorkerLostError(
                "no wide job can start: after a death MPI has to regroup all the ranks, and one of "
                "them is stuck in a job that holds the GIL, with no other on its host to kill it"
            )

    def _on_regrouping_blocked(self, message: m.RegroupingBlocked) -> None:
        self._is_regrouping_blocked = message.is_blocked

    def _on_free(self, message: m.FreeCommunicator) -> None:
        communicator = self._unsettled.pop(message.ticket, None)
        if communicator is None:
            return
        if not communicator.is_handed_out:
            return communicator.free()
        kept = _left_in_step.get()
        kept.append(communicator)
        while (
            kept and len(kept) + len(_spoilt.get()) + len(self._unsettled) > _MOST_KEPT_NEEDLESSLY
        ):
            kept.popleft().free()

    def _on_members(self, message: m.Members) -> None:
        self._next_ranks = message.ranks


class Solo(Companion):
    """It accompanies an ordinary job that has asked for its communicator."""

    def __init__(self) -> None:
        self._communicator = OwnCommunicator()

    def hand_out_communicator(self) -> Any:
        return self._communicator.hand_out()

    def end(self, raised: BaseException | None, failure: PackedError | None) -> PackedError | None:
        self._communicator.free()
        return failure


class Membership(Companion):
    # Its other ranks may not have heard that it is withdrawn, and would wait for this one.
    starts_when_asked_to_stop = True

    def __init__(self, memberships: Memberships, ranks: list[int]) -> None:
        self._memberships = memberships
        self._runner = memberships.runner
        self._state = self._runner.job_state()
        transport = self._runner.link.transport
        self._ranks = ranks
        self.is_first = ranks[0] == transport.rank
        self.has_other_ranks = len(ranks) > 1
        self._shared = SharedCommunicator(transport, ranks) if self.has_other_ranks else None
        self._own = OwnCommunicator()
        self._began = system.programs.present_moment()
        self._is_aborted = False
        self._supervision: Supervision | None = None  # There is one during a run inside the job.
        self._stuck: list[int] = []  # Such a run has given up on these ranks.

    def hand_out_communicator(self) -> Any:
        return (self._shared or self._own).hand_out()

    @contextmanager
    def supervising(self) -> Iterator[Supervision]:
        memberships = self._memberships
        numbers = [memberships.number_of(rank) for rank in self._ranks]
        comm = self._shared.comm if self._shared else None
        supervision = Supervision(self._runner, memberships.shares, comm, numbers, self.is_first)
        self._supervision = supervision
        try:
            with supervision.under_way():
                yield supervision
        finally:
            self._supervision = None
            self._stuck += [self._ranks[rank] for rank in supervision.stuck]

    def begin(self) -> None:
        """Even a job that has been stopped does this, because its other ranks wait for it here."""
        if self._shared is not None:
            self._shared.make(self._runner.link.lock, self._memberships.check_regrouping)

    def interrupted(self) -> None:
        if self._shared is not None:
            self._shared.wake_the_ranks(patience_with_other_ranks(self._runner))

    def aborted(self) -> None:
        self._is_aborted = True
        # A job of the sub-supervisor could return a result that the kill has cut short.
        if self._supervision is None:
            self._end_its_programs()

    def end(self, raised: BaseException | None, failure: PackedError | None) -> PackedError | None:
        shared = self._shared
        if shared is not None:
            if shortage := self._memberships.explain_shortage(raised):
                failure = pack_error(shortage, self._runner.place)
            self._memberships.keep_until_settled(shared)
            if shared.follows_from_another_failure(raised):
                self._wait_for_the_cause(shared)
        all_have_returned = self._leave(raised, failure)
        if self._is_aborted:
            self._end_its_programs()
        self._own.free()
        if shared is not None:
            if not all_have_returned:
                shared.wake_the_ranks(patience=0)
            if all_have_returned or not shared.was_made:
                self._memberships.free(self._runner.ticket)
        return failure

    def _wait_for_the_cause(self, shared: SharedCommunicator) -> None:
        """This rank's error must not reach the boss first, and be taken for the job's."""
        shared.wake_the_ranks(patience=0)
        deadline = system.clock.now() + _SECONDS_FOR_THE_CAUSE
        state = self._state
        self._runner.link.wait_until(lambda: state.is_stopped or system.clock.now() > deadline)

    def _leave(self, raised: BaseException | None, failure: PackedError | None) -> bool:
        """Tell the boss that this rank has left the function. Returns whether all have returned."""
        state = self._state
        shared = self._shared
        effects = self._memberships.effects
        message = m.MemberEnded(
            returned=raised is None and state.phase is not JobPhase.TIMED_OUT,
            error=None if state.is_stopped else failure,
            request=effects.new_request(),
            stuck=self._stuck,
            began=shared is None or shared.was_made or not shared.is_revocable,
            comm_use=self._comm_use(raised),
        )
        self._runner.report.add(message)
        self._runner.flush()
        if not message.returned:
            return False
        # The wait may be only for a busy boss, which alone knows whether another rank is late.
        state.deadline = math.inf
        return effects.wait_for_reply(message.request, lambda: state.is_given_up) is not None

    def _comm_use(self, raised: BaseException | None) -> m.CommUse | None:
        shared = self._shared
        traffic = None if shared is None or shared.is_revocable else shared.traffic()
        if shared is None or traffic is None:
            return None
        if not shared.is_handed_out:
            exit_point = "unused"
        elif not traffic.has_just_met:
            return None
        elif raised is None:
            exit_point = "return"
        elif isinstance(raised, KeyboardInterrupt) or self._state.phase is JobPhase.TIMED_OUT:
            return None  # An interruption says nothing of how far the job had got.
        else:
            steps = traceback.walk_tb(raised.__traceback__)
            exit_point = " ".join(f"{frame.f_code.co_name}:{line}" for frame, line in steps)
        return m.CommUse(traffic.collectives, traffic.unreceived, exit_point)

    def _end_its_programs(self) -> None:
        with system.programs.ending(self._began, self._runner.shared_thread):
            pass
