"""The scheduler's state, and the events that change it. `planning` decides what happens next.

Theory of operation. A job is in exactly one `Place`. Most go from waiting in a backlog, to being
held by a worker, to finished. A worker runs what it holds in order and accounts for each job once,
as finished or as returned. A lane counts its unfinished jobs wherever they are, so it ends by
counting, never by silence.

A withdrawn job leaves its lane at once. If a worker holds it, it stays with that worker as
abandoned, until the worker accounts for it.
"""

from __future__ import annotations

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace

from .eligibility import ANY_WORKER, Eligibility, Eligible
from .place import (
    ABANDONED,
    FINISHED,
    GATHERING,
    HELD,
    MOVING,
    PLACE_TRANSITIONS,
    WAITING,
    WITHDRAWN,
    Place,
)
from .roster import Roster
from .sizing import ALONE, BATCH_BYTES, LONGEST_PREFETCH, Sizer
from .work import Backlog, Chunk, Lane, WorkerJobs

MOST_DEATHS = 3
_JOB_OVERHEAD_BYTES = 48


@dataclass(slots=True)
class Move:
    """One worker passes a job's arguments to another."""

    job: Chunk
    source: int
    target: int


class Scheduler:
    def __init__(
        self,
        roster: Roster,
        batching: bool = True,
        attentive: bool = True,
        hosts: Mapping[int, str] | None = None,
        jobs_per_child: int | None = None,
    ) -> None:
        """`attentive` says whether workers can return jobs while they run one.

        With no `hosts` the workers are not ranks, and a wide job runs on one of them.
        """
        self.roster = roster
        ranks = sorted(roster.in_service)
        self._jobs_per_child = jobs_per_child or math.inf
        self.workers = {
            rank: WorkerJobs(rank, hosts[rank] if hosts else "", allowance=self._jobs_per_child)
            for rank in ranks
        }
        self._on_ranks = hosts is not None
        self.eligibility = Eligibility(ranks)
        self.available = self.eligibility.available
        # It counts the available workers.
        self.host_sizes = Counter(worker.host for worker in self.workers.values())
        self.sizer = Sizer(len(self.workers), batching)
        self.waiting = 0
        self.held = 0
        self.memory = 0  # The waiting jobs take about so many bytes.
        batch = self.sizer.batch_seconds
        self._longest_prefetch = max(LONGEST_PREFETCH, 2 * batch) if attentive else batch
        self._next_id = 1
        self.turns: deque[Backlog] = deque()
        self.withdrawals: dict[int, list[range]] = {}  # It has the tickets that are abandoned.
        self.dropped: list[Chunk] = []  # A floor has dropped these, for the engine to report.
        self.stranded = (
            Backlog()
        )  # No worker can run these. They count until the engine fails them.

        # The sets of workers below spare `planning` a search. Each is by rank.
        # The last to fall idle is served first, because it is still awake.
        self.idle = dict(reversed(self.workers.items()))
        self.drained: set[int] = set()  # These hold no job, and are to be sent none.
        self.worn_out: set[int] = set()  # These are drained, and their renewal is yet to begin.
        self.with_pinned: dict[int, WorkerJobs] = {}
        self.can_prefetch: OrderedDict[int, WorkerJobs] = OrderedDict()  # They hold one batch.
        self.with_unstarted: OrderedDict[int, WorkerJobs] = OrderedDict()
        self.sheddable: OrderedDict[int, WorkerJobs] = OrderedDict()
        self.asked_to_shed: set[int] = set()
        self.keepers: OrderedDict[int, WorkerJobs] = OrderedDict()  # They may have movable jobs.
        self.slow_keepers: set[int] = set()  # They have been asked to pass on, and have not.
        # These ranks are to be looked at again when that backlog resumes.
        self.set_aside: dict[Backlog, set[int]] = {}

        self.gathering: Chunk | None = None  # It is the one wide job that workers are reserved for.
        self.may_reserve = True
        self.may_start_wide_jobs = True
        self.moving: dict[Chunk, Move] = {}
        # Each of these jobs waits in a backlog of its own, where no worker looks.
        self.deferred: dict[Chunk, Backlog] = {}

    @property
    def busy(self) -> int:
        return len(self.workers) - len(self.idle) - len(self.drained)

    @property
    def queued(self) -> int:
        return self.waiting + self.held - self.busy

    def width(self, chunk: Chunk) -> int:
        return (chunk.options.ranks or 1) if self._on_ranks else 1

    def eligible_for(self, chunk: Chunk) -> Eligible | None:
        """It is None if no workers can run the job."""
        if chunk.movable and chunk.options.worker not in self.workers:
            return None
        return self.eligibility.of(chunk, self.width(chunk))

    def is_retired(self, rank: int) -> bool:
        return rank in self.workers and rank not in self.available

    def running_jobs(self) -> dict[int, Chunk]:
        return {rank: worker.running for rank, worker in self.workers.items() if worker.held}

    def is_running(self, rank: int, ticket: int) -> bool:
        return rank in self.workers and self.workers[rank].is_running(ticket)

    # Jobs come

    def add(self, chunk: Chunk, index: int | None = None, merge: bool = False) -> bool:
        """Give a new chunk its ids and queue it. Returns False if no workers can run it.

        With `merge`, its jobs join the newest chunk if they are of the same kind.
        """
        count = len(chunk.items)
        lane = chunk.lane
        chunk.first = self._next_id
        self._next_id += count
        if index is None:
            index = lane.next_index
            lane.next_index += count
        chunk.index = index
        options = chunk.options
        if options.ranks is not None:
            chunk.alone = True
        is_ordinary = options.worker is None and options.ranks is None and self.available
        if not is_ordinary and self.eligible_for(chunk) is None:
            return False
        lane.unfinished += count
        if not (merge and lane.lowest is None and self._merge(chunk)):
            lane.chunks[chunk.first + count - 1] = chunk
            self._enqueue(chunk)
        return True

    def defer(self, job: Chunk) -> None:
        """The job is about to be added, and must not start before `end_deferral`."""
        job.alone = True
        self.deferred[job] = Backlog()

    def end_deferral(self, job: Chunk) -> None:
        self._place_anew([self.deferred.pop(job)])

    def unused_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def retry(self, chunk: Chunk) -> None:
        """Queue a finished chunk again, under its old ids."""
        chunk.alone = True
        self._enrol(chunk)
        self._enqueue(chunk)

    def retry_after_a_death(self, chunk: Chunk) -> bool:
        """As `retry`. Returns False instead if it has now been running at too many deaths."""
        chunk.deaths += 1
        if chunk.deaths >= MOST_DEATHS:
            return False
        self.retry(chunk)
        return True

    def retry_after_a_failure(self, chunk: Chunk, rank: int) -> None:
        chunk.failures += 1
        chunk.failed_on |= {rank}
        self.retry(chunk)

    def transfer(self, chunk: Chunk, job: int, lane: Lane) -> Chunk:
        """Move one job of a held chunk to another lane, and return it."""
        moved = self._single_out(chunk, job)
        self._strike_from_lane(moved)
        moved.lane = lane
        self._enrol(moved)
        return moved

    # Jobs go out, as `planning` decides

    def hand_over(self, worker: WorkerJobs, chunks: list[Chunk], seconds: float) -> None:
        """Chunks taken from their backlog are on their way to this worker, as one batch."""
        for chunk in chunks:
            self._count_waiting(chunk, -1)
            _move(chunk, HELD)
        self._give(worker, chunks, seconds)

    def hand_over_wide(self, job: Chunk, ranks: list[int]) -> None:
        """The first rank holds the job. Each other one holds a stand-in, which is abandoned."""
        if job is self.gathering:
            self.gathering = None
        for rank in ranks[1:]:
            self._give(self.workers[rank], [replace(job, place=ABANDONED)], ALONE)
        self.hand_over(self.workers[ranks[0]], [job], ALONE)

    def begin_gathering(self, job: Chunk) -> None:
        _move(job, GATHERING)
        self.gathering = job

    def begin_move(self, move: Move) -> None:
        _move(move.job, MOVING)
        self.moving[move.job] = move

    def put_back(self, job: Chunk, keeper: int | None = None) -> None:
        """Queue a job that was gathering or moving. `keeper` is where its arguments now are."""
        self._end_wait_outside_backlog(job)
        job.options = job.options._replace(worker=keeper)
        self._enqueue(job)

    def give_up(self, job: Chunk) -> None:
        """Finish a job that is moving, and can no longer run."""
        self._end_wait_outside_backlog(job)
        self._finish(job)

    def take_stranded(self) -> Chunk | None:
        """Finish one chunk that no worker can run, and return it."""
        chunk = self.stranded.head()
        if chunk is not None:
            self._count_waiting(self.stranded.take(len(chunk.items)), -1)
            self._finish(chunk)
        return chunk

    def take_withdrawals(self) -> dict[int, list[range]]:
        withdrawals = self.withdrawals
        self.withdrawals = {}
        return withdrawals

    def take_worn_out(self) -> list[int]:
        ranks = sorted(self.worn_out)
        self.worn_out.clear()
        return ranks

    # Workers account for jobs

    def finish(self, rank: int, count: int, seconds: float) -> list[Chunk]:
        """The first `count` jobs that this worker holds have ended. Returns them."""
        worker = self.workers[rank]
        chunks = worker.pop(count)
        self.held -= count
        timed_function = None
        for chunk in chunks:
            if chunk.place is ABANDONED:
                _move(chunk, WITHDRAWN)
                continue
            self._finish(chunk)
            if chunk.function != timed_function:
                timed_function = chunk.function
                self.sizer.record(timed_function, seconds / count)
        self._running_job_has_left(worker)
        return chunks

    def finish_wide_early(self, job: Chunk) -> None:
        """Finish a wide job, although its first rank has yet to account for it."""
        self.workers[job.rank].held[0] = replace(job, place=ABANDONED)
        self._finish(job)

    def give_back(self, rank: int, count: int) -> None:
        """The `count` jobs behind the first one that this worker holds will not run there."""
        worker = self.workers[rank]
        (running,) = worker.pop(1)
        returned = worker.pop(count)
        worker.held.appendleft(running)
        worker.count += 1
        self.held -= count
        for chunk in returned:
            if chunk.place is ABANDONED:
                _move(chunk, WITHDRAWN)
            else:
                self._enqueue(chunk)
        worker.stalled = True
        self._set_allowance(worker, worker.allowance + count)

    def set_sheddable(self, rank: int, able: bool) -> None:
        self.asked_to_shed.discard(rank)
        if able:
            self.sheddable[rank] = self.workers[rank]
        else:
            self.sheddable.pop(rank, None)

    def note_job_began(self, rank: int, now: float) -> None:
        self.workers[rank].since = now

    # Jobs are withdrawn

    def withdraw(self, lane: Lane, job: int) -> Chunk | None:
        """Withdraw one job, and return it. Returns None if it has ended or is not in this lane."""
        chunk = lane.find(job)
        if chunk is None:
            return None
        target = self._single_out(chunk, job)
        self.withdraw_chunk(target)
        return target

    def withdraw_chunk(self, chunk: Chunk) -> None:
        self._strike_from_lane(chunk)
        if chunk.place is HELD:
            _move(chunk, ABANDONED)
            self.withdrawals.setdefault(chunk.rank, []).append(chunk.tickets)
        elif chunk.place is WAITING:
            _move(chunk, WITHDRAWN)
            self._count_waiting(chunk, -1)
            _backlog_of(chunk).discount(chunk)
        else:
            self._end_wait_outside_backlog(chunk)
            _move(chunk, WITHDRAWN)

    def withdraw_all(self, lane: Lane) -> None:
        for chunk in list(lane.chunks.values()):
            self.withdraw_chunk(chunk)

    def drop(self, chunk: Chunk) -> None:
        """A waiting chunk is at or below its lane's floor."""
        self.withdraw_chunk(chunk)
        self.dropped.append(chunk)

    def take_dropped(self) -> list[Chunk]:
        dropped = self.dropped
        self.dropped = []
        return dropped

    # Workers change

    def greeted(self, rank: int) -> None:
        self.roster.greeted(rank, has_jobs=bool(self.workers[rank].count))

    def interrupted(self, rank: int) -> None:
        """No job is sent ahead to this worker until its running job has ended."""
        self.roster.interrupted(rank)
        self._classify(self.workers[rank])

    def drain(self, rank: int) -> None:
        """Send this worker no more jobs. It appears in `drained` when it has finished its own."""
        self.roster.drain(rank)
        self.idle.pop(rank, None)
        self._classify(self.workers[rank])

    def take_back(self, rank: int) -> None:
        """Undo `drain`, unless the worker has been retired."""
        worker = self.workers[rank]
        if rank in self.available:
            self.roster.take_back(rank, has_jobs=bool(worker.count))
            self.drained.discard(rank)
        self._classify(worker)

    def retire(self, rank: int, homes: Iterable[Backlog]) -> None:
        """Drain this worker for good. `homes` are the backlogs of all the lanes."""
        self.drain(rank)
        self._make_unavailable(self.workers[rank], homes)

    def set_held_up(self, ranks: Set[int]) -> None:
        """These workers wait for handlers, so no retry may wait for them."""
        self._place_anew(self.eligibility.set_held_up(ranks))

    def renewed(self, rank: int) -> None:
        """The worker has a new child or thread."""
        self.worn_out.discard(rank)
        self._set_allowance(self.workers[rank], self._jobs_per_child)

    def reclaim(self, rank: int, blame: bool = True) -> list[Chunk]:
        """A worker has lost the jobs that it held. They wait again.

        Those that have now been running at too many deaths are finished, and returned.
        """
        worker = self.workers[rank]
        self.withdrawals.pop(rank, None)
        self.held -= worker.count
        lost = worker.pop(worker.count)
        killers = []
        for chunk in lost:
            if chunk.place is ABANDONED:
                _move(chunk, WITHDRAWN)
                continue
            # Any job of the running batch may be the killer. Alone, only the killer kills again.
            if blame and chunk.batch == lost[0].batch:
                chunk.deaths += 1
                if chunk.options.retries:
                    chunk.failed_on |= {rank}
            chunk.alone = True
            if chunk.deaths >= MOST_DEATHS:
                self._finish(chunk)
                killers.append(chunk)
            else:
                self._enqueue(chunk)
        self._running_job_has_left(worker)
        return killers

    def lose(self, rank: int, homes: Iterable[Backlog]) -> list[Chunk]:
        """As `reclaim`, for a worker that is gone. `homes` are the backlogs of all the lanes."""
        killers = self.reclaim(rank)
        worker = self.workers.pop(rank)
        self.drained.discard(rank)
        self.worn_out.discard(rank)
        for workers in (self.idle, self.keepers, self.with_pinned):
            workers.pop(rank, None)
        self._make_unavailable(worker, homes)
        return killers

    def set_slow_keepers(self, ranks: set[int]) -> None:
        self.slow_keepers = ranks

    def allow_reservations(self, allowed: bool) -> None:
        """They are not allowed while busy workers may be waiting for the reserved ones."""
        self.may_reserve = allowed

    def allow_wide_jobs(self, allowed: bool) -> None:
        self.may_start_wide_jobs = allowed

    # Backlogs pause

    def pause(self, backlog: Backlog, reason: object) -> None:
        backlog.pauses.add(reason)

    def resume(self, backlog: Backlog, reason: object) -> None:
        backlog.pauses.discard(reason)
        if backlog.pauses:
            return
        self._give_turn(backlog)
        for rank in self.set_aside.pop(backlog, ()):
            if (worker := self.workers.get(rank)) is not None:
                if rank in self.eligibility.pinned:
                    self.with_pinned[rank] = worker
                    self.keepers[rank] = worker
                if rank in self.asked_to_shed:
                    self.set_sheddable(rank, True)

    # Bookkeeping

    def _give(self, worker: WorkerJobs, chunks: list[Chunk], seconds: float) -> None:
        worker.batch += 1
        worker.expected = seconds
        for chunk in chunks:
            chunk.rank = worker.rank
            chunk.batch = worker.batch
            chunk.ticket = worker.next_ticket
            worker.next_ticket += len(chunk.items)
        count = worker.next_ticket - chunks[0].ticket
        worker.count += count
        self.held += count
        worker.held += chunks
        self.idle.pop(worker.rank, None)
        is_for_the_rank_itself = self._on_ranks and chunks[0].options.ranks is not None
        if not is_for_the_rank_itself:
            worker.allowance -= count
        if worker.allowance:
            self._classify(worker)
        else:
            self.drain(worker.rank)

    def _set_allowance(self, worker: WorkerJobs, allowance: float) -> None:
        had_none = not worker.allowance
        worker.allowance = allowance
        if had_none and allowance:
            self.take_back(worker.rank)
        else:
            self._classify(worker)

    def _running_job_has_left(self, worker: WorkerJobs) -> None:
        worker.stalled = False
        if self.sheddable or self.asked_to_shed:
            self.set_sheddable(worker.rank, False)
        self._classify(worker, running_job_has_left=True)

    def _classify(self, worker: WorkerJobs, running_job_has_left: bool = False) -> None:
        """Bring the worker's status, and the sets that it is in, up to date with its jobs."""
        rank = worker.rank
        takes_jobs = self.roster.jobs_changed(rank, worker.count > 0, running_job_has_left)
        if worker.count > 1:
            self.with_unstarted[rank] = worker
        elif self.with_unstarted:
            self.with_unstarted.pop(rank, None)
        if worker.count and takes_jobs and self._has_room_for_a_batch(worker):
            self.can_prefetch[rank] = worker
        else:
            self.can_prefetch.pop(rank, None)
        if not worker.count and takes_jobs:
            self.idle[rank] = worker
            if rank in self.eligibility.pinned:
                self.with_pinned[rank] = worker
        elif not worker.count:
            self.drained.add(rank)
            if not worker.allowance:
                self.worn_out.add(rank)

    def _has_room_for_a_batch(self, worker: WorkerJobs) -> bool:
        holds_one_batch = worker.held[0].batch == worker.batch
        return holds_one_batch and worker.expected <= self._longest_prefetch and not worker.stalled

    def _merge(self, chunk: Chunk) -> bool:
        lane = chunk.lane
        old = lane.backlog.newest
        if old is None:
            return False
        count_before = len(old.items)
        if not (
            old.first + count_before == chunk.first
            and old.index + count_before == chunk.index
            and old.lane is lane
            and not (old.alone or chunk.alone or old.origin)
            and old.join(chunk, BATCH_BYTES)
        ):
            return False
        count = len(chunk.items)
        lane.backlog.newest_has_grown(count)
        self._count_waiting(chunk, 1)
        lane.chunks[chunk.first + count - 1] = lane.chunks.pop(chunk.first - 1)
        return True

    def _make_unavailable(self, worker: WorkerJobs, homes: Iterable[Backlog]) -> None:
        self.host_sizes[worker.host] -= worker.rank in self.available
        self._place_anew(self.eligibility.remove(worker.rank))
        if not self.available:
            self._place_anew(homes)

    def _place_anew(self, backlogs: Iterable[Backlog]) -> None:
        for backlog in backlogs:
            for chunk in backlog.take_all():
                self._place(chunk)

    def _place(self, chunk: Chunk) -> None:
        """Put a waiting chunk where the workers look that may take it."""
        home = chunk.lane.backlog
        eligible = self.eligible_for(chunk)
        if chunk in self.deferred:
            backlog = self.deferred[chunk]
        elif eligible is None:
            # When the last worker is lost, whole groups fail instead.
            is_deserted = not self.workers and chunk.options.worker is None
            backlog = home if is_deserted else self.stranded
        elif eligible == ANY_WORKER or chunk.options.ranks is not None:
            # A wide job's ranks are chosen when its turn comes.
            backlog = home
            self._give_turn(home)
        else:
            backlog = self.eligibility.backlog_for(home, eligible)
            if (rank := eligible.pin) is not None:
                self.with_pinned[rank] = self.workers[rank]
                if chunk.movable:
                    self.keepers[rank] = self.workers[rank]
        chunk.waits_in = backlog
        backlog.push(chunk)

    def _enqueue(self, chunk: Chunk) -> None:
        _move(chunk, WAITING)
        chunk.rank = 0
        lane = chunk.lane
        self._count_waiting(chunk, 1)
        if chunk.options.worker is None and not chunk.alone and self.available:
            # This is what `_place` would do, at a fraction of its cost.
            lane.backlog.push(chunk)
            self._give_turn(lane.backlog)
        else:
            self._place(chunk)
        if lane.lowest is not None:
            if lane.is_pruned(chunk):
                self.drop(chunk)
            else:
                lane.index_priority_of(chunk)

    def _end_wait_outside_backlog(self, job: Chunk) -> None:
        self._count_waiting(job, -1)
        if job.place is GATHERING:
            self.gathering = None
        else:
            del self.moving[job]

    def _give_turn(self, backlog: Backlog) -> None:
        if not backlog.in_turn:
            backlog.in_turn = True
            self.turns.append(backlog)

    def _count_waiting(self, chunk: Chunk, sign: int) -> None:
        count = sign * len(chunk.items)
        weight = sign * chunk.weight
        self.waiting += count
        chunk.lane.waiting += count
        chunk.lane.weight += weight
        self.memory += weight + count * _JOB_OVERHEAD_BYTES

    def _enrol(self, chunk: Chunk) -> None:
        chunk.lane.chunks[chunk.last] = chunk
        chunk.lane.unfinished += len(chunk.items)

    def _strike_from_lane(self, chunk: Chunk) -> None:
        del chunk.lane.chunks[chunk.last]
        chunk.lane.unfinished -= len(chunk.items)

    def _finish(self, chunk: Chunk) -> None:
        self._strike_from_lane(chunk)
        _move(chunk, FINISHED)

    def _single_out(self, chunk: Chunk, job: int) -> Chunk:
        """Cut a chunk where it is, so that `job` is a chunk of its own."""
        fronts = [chunk.split(job - chunk.first)] if chunk.first < job else []
        if len(chunk.items) > 1:
            fronts.append(chunk.split(1))
        if chunk.place is HELD:
            held = self.workers[chunk.rank].held
            position = held.index(chunk)
            for piece in reversed(fronts):
                held.insert(position, piece)
        else:
            for piece in fronts:
                _backlog_of(piece).push_piece(piece)
                piece.lane.index_priority_of(piece)
        return chunk.lane.chunks[job]


def _backlog_of(chunk: Chunk) -> Backlog:
    return chunk.waits_in or chunk.lane.backlog


def _move(chunk: Chunk, place: Place) -> None:
    chunk.place = PLACE_TRANSITIONS.move(chunk.place, place)
