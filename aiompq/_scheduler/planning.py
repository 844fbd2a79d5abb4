"""The scheduling policy: `plan` turns the scheduler's state into instructions.

It serves idle workers first: those that have jobs of their own, as `eligibility.py` decides, and
then the others from each backlog in turn. Then it gives busy workers one more batch,
so that they need not wait for the boss. If some are still idle, it moves jobs whose arguments
another worker keeps, recalls the jobs that others hold but have not started, and asks local queues
to shed. When a wide job's turn comes, workers are reserved for it. docs/design.md has the costs.

It works through the scheduler's turns and its sets of workers, and takes from them what it has
dealt with. Jobs change their place only through the scheduler's own methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

from .eligibility import RestrictedBacklog
from .placement import reserve
from .scheduler import Move, Scheduler
from .sizing import ALONE, BATCH_BYTES
from .work import FIRST_SUBMITTED_INDEX, Backlog, Chunk, WorkerJobs

# One spare job waits for so many workers, so that one which runs dry need not wait for a shed.
_WORKERS_FOR_A_SPARE_JOB = 8


@dataclass(slots=True)
class Assign:
    rank: int
    chunks: list[Chunk]
    expected_seconds: float


@dataclass(slots=True)
class AssignWide:
    ranks: list[int]
    job: Chunk


@dataclass(slots=True)
class RecallUnstarted:
    """Have the worker return its unstarted jobs."""

    rank: int


@dataclass(slots=True)
class Abandon:
    """The worker holds jobs that have been withdrawn."""

    rank: int
    tickets: list[range]


@dataclass(slots=True)
class AskToShed:
    rank: int
    ticket: int


@dataclass(slots=True)
class Renew:
    """The worker's child has run all the jobs that it may, and needs a successor."""

    rank: int


Instruction = Assign | AssignWide | RecallUnstarted | Abandon | AskToShed | Move | Renew
# These idle workers wait for the gathering job. They are out of `idle` while a plan is made.
_Reserved = dict[int, WorkerJobs]


def plan(scheduler: Scheduler) -> list[Instruction]:
    orders: list[Instruction] = []
    if scheduler.withdrawals:
        orders += [Abandon(rank, jobs) for rank, jobs in scheduler.take_withdrawals().items()]
    if scheduler.worn_out:
        orders += map(Renew, scheduler.take_worn_out())
    reserved = _gather(scheduler, scheduler.gathering, orders) if scheduler.gathering else {}
    has_restricted_jobs = scheduler.with_pinned or scheduler.eligibility.of_several
    put_off = _serve_restricted(scheduler, reserved, orders) if has_restricted_jobs else ()
    while scheduler.idle and (source := _next_backlog(scheduler)):
        if _has_a_wide_head(source):
            reserved |= _take_wide_job(scheduler, source, orders)
        else:
            _, worker = scheduler.idle.popitem()
            orders.append(_assign(scheduler, worker, source))
    for worker in put_off:
        _serve_after_wide_jobs(scheduler, worker, orders)
    if scheduler.can_prefetch and not scheduler.gathering:
        _prefetch(scheduler, orders)
    if scheduler.keepers and len(scheduler.available) < len(scheduler.workers):
        orders += _moves_from_the_retired(scheduler)
    if scheduler.idle and scheduler.keepers:
        orders += _moves(scheduler)
    if scheduler.with_unstarted and (scheduler.idle or reserved):
        for _ in range(min(len(scheduler.idle) + len(reserved), len(scheduler.with_unstarted))):
            rank, _ = scheduler.with_unstarted.popitem(last=False)
            orders.append(RecallUnstarted(rank))
    if scheduler.sheddable and scheduler.available:
        orders += _shed_requests(scheduler)
    if reserved:
        scheduler.idle |= reserved
    return orders


# Idle workers


def _serve_restricted(
    scheduler: Scheduler, reserved: _Reserved, orders: list[Instruction]
) -> list[WorkerJobs]:
    """Returns the idle workers whose restricted jobs have to give way to a wide one."""
    put_off = []
    for worker in _with_restricted_jobs(scheduler):
        rank = worker.rank
        is_free = rank in scheduler.idle or rank in reserved
        source = _source_for(scheduler, worker) if is_free else None
        job = source.head() if source else None
        if source is None or job is None:
            continue
        # A job that can only run here goes before a reservation.
        if job.options.ranks or (rank in reserved and not _is_pinned(job)):
            put_off.append(worker)
        else:
            orders.append(_assign(scheduler, worker, source))
            reserved.pop(rank, None)
    return put_off


def _with_restricted_jobs(scheduler: Scheduler) -> Iterator[WorkerJobs]:
    while scheduler.with_pinned:
        _, worker = scheduler.with_pinned.popitem()
        yield worker
    for backlog in scheduler.eligibility.with_jobs_for_several():
        for rank in () if backlog.home.pauses else backlog.eligible.among(scheduler.idle):
            if not backlog.waiting:
                break
            yield scheduler.workers[rank]


def _is_pinned(job: Chunk) -> bool:
    return isinstance(job.options.worker, int) and not job.movable


def _serve_after_wide_jobs(
    scheduler: Scheduler, worker: WorkerJobs, orders: list[Instruction]
) -> None:
    is_free = worker.rank in scheduler.idle
    if is_free and (source := _source_for(scheduler, worker, yielding=False)):
        orders.append(_assign(scheduler, worker, source))
    elif not worker.count and worker.rank in scheduler.eligibility.pinned:
        scheduler.with_pinned[worker.rank] = worker


def _assign(scheduler: Scheduler, worker: WorkerJobs, source: Backlog) -> Assign:
    chunks, seconds = scheduler.sizer.take_batch(source, len(scheduler.workers), worker.allowance)
    if scheduler.turns and scheduler.turns[0] is source:
        scheduler.turns.rotate(-1)
    elif isinstance(source, RestrictedBacklog):
        scheduler.eligibility.end_turn(source)
    scheduler.hand_over(worker, chunks, seconds)
    return Assign(worker.rank, chunks, seconds)


def _next_backlog(scheduler: Scheduler) -> Backlog | None:
    turns = scheduler.turns
    blocked = 0
    while len(turns) > blocked:
        backlog = turns[0]
        if not backlog.waiting or backlog.pauses:
            turns.popleft().in_turn = False
        elif scheduler.gathering and _waits_for_the_gathering(scheduler, backlog):
            turns.rotate(-1)
            blocked += 1
        else:
            return backlog
    return None


def _source_for(scheduler: Scheduler, worker: WorkerJobs, yielding: bool = True) -> Backlog | None:
    """The worker's restricted jobs, unless their own queue has a job that should start first."""
    common = _next_backlog(scheduler)
    restricted = _next_restricted_backlog(scheduler, worker.rank)
    if restricted is None:
        return common
    home = restricted.home
    chunk = _head_of(restricted)
    gives_way = yielding and not _is_pinned(chunk)
    # Jobs that others could run too leave every other batch to the other queues.
    if gives_way and common not in (None, home) and worker.batch % 2:
        return common
    rival = home.head()
    if rival is None or _urgency(chunk) <= _urgency(rival):
        return restricted
    return restricted if rival.options.ranks and not gives_way else home


def _next_restricted_backlog(scheduler: Scheduler, rank: int) -> RestrictedBacklog | None:
    """Queues take turns here too. Within one queue, the most urgent job goes first."""
    ready = []
    for backlog in scheduler.eligibility.open_to(rank):
        if not backlog.home.pauses:
            ready.append(backlog)
        elif backlog.eligible.pin is not None:
            scheduler.set_aside.setdefault(backlog.home, set()).add(rank)
    if not ready:
        return None
    rivals = [backlog for backlog in ready if backlog.home is ready[0].home]
    return min(rivals, key=lambda backlog: _urgency(_head_of(backlog)))


def _head_of(backlog: Backlog) -> Chunk:
    """It has to have jobs."""
    chunk = backlog.head()
    assert chunk is not None
    return chunk


def _urgency(chunk: Chunk) -> tuple[float, int]:
    """The least goes first."""
    return -chunk.options.priority, chunk.first


# Wide jobs


def _has_a_wide_head(backlog: Backlog) -> bool:
    job = backlog.head()
    return job is not None and job.options.ranks is not None


def _waits_for_the_gathering(scheduler: Scheduler, backlog: Backlog) -> bool:
    """One wide job gathers at a time. Another may pass it only while it cannot reserve workers.

    A busy worker may then be waiting for a handler, and that handler for this very job.
    """
    job = backlog.head()
    if job is None or not job.options.ranks:
        return False
    can_start = scheduler.may_start_wide_jobs and scheduler.width(job) <= len(scheduler.idle)
    return scheduler.may_reserve or not can_start


def _take_wide_job(scheduler: Scheduler, source: Backlog, orders: list[Instruction]) -> _Reserved:
    job = source.take(1)
    scheduler.turns.rotate(-1)
    if scheduler.gathering is None:
        scheduler.begin_gathering(job)
        return _gather(scheduler, job, orders)
    _start_wide_job(scheduler, job, sorted(scheduler.idle)[: scheduler.width(job)], orders)
    return {}


def _gather(scheduler: Scheduler, job: Chunk, orders: list[Instruction]) -> _Reserved:
    """Start the gathering job, or reserve the workers that are idle so far."""
    eligible = scheduler.eligible_for(job)
    # A job that was queued when there were more workers is found to be stranded only here.
    if job.lane.backlog.pauses or eligible is None:
        scheduler.put_back(job)
        return {}
    width = scheduler.width(job)
    ranks = reserve(scheduler, width, eligible)
    if len(ranks) == width and scheduler.may_start_wide_jobs:
        _start_wide_job(scheduler, job, ranks, orders)
        return {}
    return {rank: scheduler.idle.pop(rank) for rank in ranks if scheduler.may_reserve}


def _start_wide_job(
    scheduler: Scheduler, job: Chunk, ranks: list[int], orders: list[Instruction]
) -> None:
    scheduler.hand_over_wide(job, ranks)
    orders.append(AssignWide(ranks, job))


# Busy workers


def _prefetch(scheduler: Scheduler, orders: list[Instruction]) -> None:
    while scheduler.can_prefetch and _next_backlog(scheduler):
        rank, worker = scheduler.can_prefetch.popitem(last=False)
        source = _source_for(scheduler, worker)
        if not (source and _may_prefetch(scheduler, worker, source)):
            # Its turn comes again when more is waiting.
            scheduler.can_prefetch[rank] = worker
            return
        orders.append(_assign(scheduler, worker, source))


def _may_prefetch(scheduler: Scheduler, worker: WorkerJobs, source: Backlog) -> bool:
    sizer = scheduler.sizer
    chunk = _head_of(source)
    if not sizer.leeway(source, len(scheduler.workers)):
        return False
    if chunk.movable:
        return False  # It could not be moved from there.
    size = chunk.weight // len(chunk.items) + len(chunk.code or ())
    if sizer.cost(chunk) == ALONE or size > BATCH_BYTES:
        return False
    if worker.expected <= 2 * sizer.batch_seconds:
        return True
    # A job goes behind a long one only if it would have had to wait about as long in any case.
    running = worker.running
    if source is not running.lane.backlog or chunk.function != running.function:
        return False
    is_steady_input = chunk.function == sizer.steady and chunk.index < FIRST_SUBMITTED_INDEX
    is_one_of_many = source.waiting > len(scheduler.workers)
    return not chunk.options.priority and (is_one_of_many or is_steady_input)


def _moves(scheduler: Scheduler) -> Iterator[Move]:
    """A worker whose keeper is slow to answer, perhaps in C code, asks another one too."""
    slow = scheduler.slow_keepers
    served = {move.target for move in scheduler.moving.values() if move.source not in slow}
    for target in [rank for rank in scheduler.idle if rank not in served]:
        for rank, keeper in list(scheduler.keepers.items()):
            if rank not in slow and (source := _movable(scheduler, keeper)):
                move = Move(source.take(1), source=rank, target=target)
                scheduler.begin_move(move)
                scheduler.keepers.move_to_end(rank)
                yield move
                break
        else:
            return


def _moves_from_the_retired(scheduler: Scheduler) -> Iterator[Move]:
    """These do not wait for an idle worker, because their keeper will never run them."""
    retired = [keeper for rank, keeper in scheduler.keepers.items() if scheduler.is_retired(rank)]
    targets = cycle(sorted(scheduler.available) if retired else ())
    for keeper in retired:
        while source := _movable(scheduler, keeper):
            move = Move(source.take(1), source=keeper.rank, target=next(targets))
            scheduler.begin_move(move)
            yield move


def _movable(scheduler: Scheduler, keeper: WorkerJobs) -> Backlog | None:
    for pinned in scheduler.eligibility.pinned_to(keeper.rank):
        if _head_of(pinned).movable and not pinned.home.pauses:
            return pinned
    if keeper.rank not in scheduler.eligibility.pinned:
        del scheduler.keepers[keeper.rank]
    return None


def _shed_requests(scheduler: Scheduler) -> list[AskToShed]:
    spare = -(-(len(scheduler.available) - 1) // _WORKERS_FOR_A_SPARE_JOB)
    wanted = spare + len(scheduler.idle) if scheduler.idle else spare - scheduler.waiting
    wanted -= len(scheduler.asked_to_shed)
    requests: list[AskToShed] = []
    while scheduler.sheddable and len(requests) < wanted:
        rank, worker = scheduler.sheddable.popitem(last=False)
        scheduler.asked_to_shed.add(rank)
        backlog = worker.running.lane.backlog
        if backlog.pauses:
            scheduler.set_aside.setdefault(backlog, set()).add(rank)
        else:
            requests.append(AskToShed(rank, worker.running.ticket))
    return requests
