"""Jobs with several ranks: starts them, and ends all their ranks when one of them fails.

The first rank holds the job. No rank goes on until all have returned, because only then is it safe
to free their communicator. When a rank fails or dies instead, that is the job's outcome. The others
may be waiting for it in a collective, so they go up the ladder of `_scheduler/ladder.py`.

The first rank also keeps the job's time, for as long as it is inside the function. Once it has
returned, the boss ends the job if another rank is still inside at the time-out.

A signal to one of the ranks is no such failure. It stops the whole run, as
`stopping/run_stopper.py` tells.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from .._errors import time_out_error
from .._protocol import messages as m
from .._protocol.exceptions import unpack_error
from .._scheduler.ladder import Reason
from .._scheduler.planning import Assign, AssignWide
from .._scheduler.sizing import ALONE
from .._scheduler.work import Chunk
from .._states import Transitions
from .._system import system
from .core.crew import SECONDS_TO_DIE
from .core.engine import Engine
from .core.feature import Feature, Handlers, Instructions
from .losses import Losses
from .stopping.job_stopper import JobStopper

# Under ULFM, a death elsewhere can keep a communicator from being made. That costs the job no
# retry, unless it has happened so many times in a row.
_MOST_UNMADE_COMMUNICATORS = 20


class WideState(StrEnum):
    RUNNING = auto()
    # The job has been withdrawn, and all its ranks have been asked to stop.
    WITHDRAWN = auto()
    # One rank has failed, timed out or been lost, and the others have been interrupted.
    ABORTED = auto()


WIDE_TRANSITIONS = Transitions(
    "a wide job",
    {
        WideState.RUNNING: {
            WideState.WITHDRAWN: "it is withdrawn",
            WideState.ABORTED: "a rank fails",
        },
        WideState.WITHDRAWN: {WideState.ABORTED: "a rank stops"},
        WideState.ABORTED: {},
    },
)


@dataclass(eq=False)
class _Attempt:
    """One run of a wide job."""

    job: Chunk
    first: int
    tickets: dict[int, int]  # It has the job's ticket on each of its ranks.
    inside: set[int]  # These ranks have not left the job's function.
    # These ranks have returned, and each waits for the reply to its request.
    waiting: dict[int, int] = field(default_factory=dict)
    comm_uses: list[m.CommUse | None] = field(default_factory=list)  # Each rank adds its own.
    state: WideState = WideState.RUNNING
    was_overdue: bool = False  # It was so at the last tick.


class WideJobs(Feature):
    def __init__(self, engine: Engine, stopper: JobStopper, losses: Losses) -> None:
        self._engine = engine
        self._pool = engine.pool
        self._scheduler = engine.scheduler
        self._stopper = stopper
        self._losses = losses
        self._by_rank: dict[int, _Attempt] = {}  # A rank is here while it is inside or waiting.
        self._unmade_communicators = 0
        self._death_expected_until = 0.0
        self._is_regrouping_blocked = False

    def handlers(self) -> Handlers:
        return {m.MemberEnded: self._on_member_ended, m.StillStopping: self._on_still_stopping}

    def handlers_while_stopping(self) -> Handlers:
        return {m.StillStopping: self._on_still_stopping}

    def instructions(self) -> Instructions:
        return {AssignWide: self._start}

    def tick(self, now: float) -> None:
        self._wait_for_expected_deaths(now)
        for attempt in dict.fromkeys(self._by_rank.values()):
            if attempt.job.withdrawn and attempt.state is WideState.RUNNING:
                attempt.state = WIDE_TRANSITIONS.move(attempt.state, WideState.WITHDRAWN)
                self._stop_those_inside(attempt, Reason.WITHDRAWN)
            if not self._is_held_by_first(attempt):
                self._abort(attempt)
            elif self._is_overdue(attempt):
                self._time_out(attempt)

    def worker_lost(self, rank: int) -> None:
        if self._pool.crew.kill_the_written_off and rank in self._pool.roster.written_off:
            now = system.clock.now()
            self._death_expected_until = now + SECONDS_TO_DIE
            self._wait_for_expected_deaths(now)
        attempt = self._by_rank.pop(rank, None)
        if attempt is None:
            return
        attempt.inside.discard(rank)
        attempt.waiting.pop(rank, None)
        # The loss of the first rank has put the job back in line already.
        is_taken = rank != attempt.first and self._take_from_first(attempt)
        if is_taken and not self._scheduler.retry_after_a_death(attempt.job):
            self._engine.fail_killer(attempt.job, rank)
        self._abort(attempt)

    def worker_replaced(self, rank: int) -> None:
        """Of a rank only the child is replaced, and its wide job runs on."""
        if not self._pool.crew.are_ranks:
            self._by_rank.pop(rank, None)

    def _is_overdue(self, attempt: _Attempt) -> bool:
        """The first rank has the time-out on the ladder, although it only waits."""
        first = attempt.first
        is_late = self._stopper.is_past_its_time_out(first, attempt.tickets[first])
        return is_late and first in attempt.waiting

    def _time_out(self, attempt: _Attempt) -> None:
        """It waits for one more tick, as a boss that was held up may have frames left to read."""
        self._stopper.excuse([attempt.first])
        if not attempt.was_overdue:
            attempt.was_overdue = True
            return
        job = attempt.job
        if self._take_from_first(attempt):
            error = time_out_error(job.function, job.options.timeout)
            self._engine.settle_failure(attempt.first, job, error, may_retry=True)
        self._abort(attempt)

    def _wait_for_expected_deaths(self, now: float) -> None:
        """No wide job starts between a kill and the regrouping that follows the death.

        The death would keep its communicator from being made, and at the worst moment would leave
        ranks inside Open MPI, as `_transport/rendezvous.py` tells. If the death never comes, jobs
        that would wait for a regrouping have to fail instead.
        """
        has_the_undead = self._pool.crew.kill_the_written_off and bool(
            self._pool.roster.written_off
        )
        is_blocked = has_the_undead and now > self._death_expected_until
        if is_blocked != self._is_regrouping_blocked:
            self._is_regrouping_blocked = is_blocked
            self._pool.send_all(m.RegroupingBlocked(is_blocked))
        may_start = is_blocked or not has_the_undead
        if may_start != self._scheduler.may_start_wide_jobs:
            self._scheduler.allow_wide_jobs(may_start)
            self._engine.loop.wake_poller()

    def _start(self, order: AssignWide) -> None:
        first = order.ranks[0]
        tickets = {rank: self._scheduler.workers[rank].running.ticket for rank in order.ranks}
        attempt = _Attempt(order.job, first, tickets, inside=set(order.ranks))
        self._by_rank |= dict.fromkeys(order.ranks, attempt)
        if len(order.ranks) > 1:
            self._pool.mend_communicators()
        self._pool.crew.before_jobs()
        (work,) = self._engine.works(Assign(first, [order.job], ALONE))
        for rank, ticket in tickets.items():
            # The first rank alone keeps the time, and has effects.
            own = work if rank == first else replace(work, first=ticket, timeout=None, history=None)
            self._engine.note_sent(rank, was_idle=True)
            self._pool.send(rank, m.Members(order.ranks), own)
        self._engine.groups[order.job.lane].read_on()

    def _on_still_stopping(self, rank: int, message: m.StillStopping) -> None:
        if attempt := self._by_rank.get(rank):
            self._stopper.excuse(attempt.inside)

    def _on_member_ended(self, rank: int, message: m.MemberEnded) -> None:
        attempt = self._by_rank[rank]
        attempt.inside.remove(rank)
        if message.returned:
            attempt.waiting[rank] = message.request
        else:
            del self._by_rank[rank]
        if message.began:
            self._unmade_communicators = 0
        else:
            self._on_unmade_communicator(attempt)
        if not message.returned:
            self._on_failure(attempt, rank, message)
        for stuck in sorted(attempt.inside.intersection(message.stuck)):
            attempt.inside.remove(stuck)
            del self._by_rank[stuck]
            self._losses.write_off(stuck, f"a job of the sub-supervisor on rank {rank}")
        if not attempt.inside or attempt.state is WideState.ABORTED:
            self._release_those_waiting(attempt)
        attempt.comm_uses.append(message.comm_use)
        if attempt.state is WideState.ABORTED and _have_left_in_step(attempt):
            for member, ticket in attempt.tickets.items():
                self._pool.send(member, m.FreeCommunicator(ticket))

    def _on_unmade_communicator(self, attempt: _Attempt) -> None:
        self._pool.note_broken_communicators()
        if self._unmade_communicators < _MOST_UNMADE_COMMUNICATORS and self._take_from_first(
            attempt
        ):
            self._unmade_communicators += 1
            self._scheduler.retry(attempt.job)
            self._abort(attempt)

    def _on_failure(self, attempt: _Attempt, rank: int, message: m.MemberEnded) -> None:
        # The first rank reports its own error as that of any job, in its next message.
        if rank != attempt.first and message.error and self._take_from_first(attempt):
            error = unpack_error(message.error)
            self._engine.settle_failure(rank, attempt.job, error, may_retry=True)
        self._abort(attempt)

    def _is_held_by_first(self, attempt: _Attempt) -> bool:
        return self._scheduler.is_running(attempt.first, attempt.tickets[attempt.first])

    def _take_from_first(self, attempt: _Attempt) -> bool:
        """Nothing more from the first rank counts. Returns False if the job has its outcome."""
        is_undecided = attempt.state is WideState.RUNNING and not attempt.job.withdrawn
        if not (is_undecided and self._is_held_by_first(attempt)):
            return False
        self._scheduler.finish_wide_early(attempt.job)
        return True

    def _abort(self, attempt: _Attempt) -> None:
        if attempt.state is not WideState.ABORTED:
            attempt.state = WIDE_TRANSITIONS.move(attempt.state, WideState.ABORTED)
            self._stop_those_inside(attempt, Reason.OTHER_RANK_FAILED)
            self._release_those_waiting(attempt)

    def _stop_those_inside(self, attempt: _Attempt, reason: Reason) -> None:
        for rank in sorted(attempt.inside):
            self._stop(attempt, rank, reason)

    def _release_those_waiting(self, attempt: _Attempt) -> None:
        while attempt.waiting:
            rank, request = attempt.waiting.popitem()
            if self._by_rank.get(rank) is not attempt:
                continue  # It has timed out, and has its next job.
            del self._by_rank[rank]
            if attempt.state is WideState.ABORTED:
                self._stop(attempt, rank, Reason.OTHER_RANK_FAILED)
            else:
                self._pool.send(rank, m.Reply(request, None, None))

    def _stop(self, attempt: _Attempt, rank: int, reason: Reason) -> None:
        ticket = attempt.tickets[rank]
        self._stopper.stop(rank, [range(ticket, ticket + 1)], reason)


def _have_left_in_step(attempt: _Attempt) -> bool:
    """Whether the ranks of a job that has failed can have left no message on its communicator.

    A rank gives a `CommUse` only if it never handed the communicator to the job, or if the job's
    last call on it made all the ranks meet. Compiled code can use a communicator unseen, so they
    must also have left the job at the same point, as they do when they have agreed on an error.
    """
    uses = [use for use in attempt.comm_uses if use is not None]
    if len(uses) < len(attempt.tickets):
        return False
    are_in_step = len({(use.collectives, use.exit_point) for use in uses}) == 1
    return are_in_step and sum(use.unreceived for use in uses) == 0
