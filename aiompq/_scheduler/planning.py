"""The scheduling policy: `plan` turns the scheduler's state into instructions.

It serves idle workers first, from each backlog in turn. Then it gives busy workers one more batch,
so that they need not wait for the boss. If some are still idle, it moves jobs whose arguments
another worker keeps, recalls the jobs that others hold but have not started, and asks local queues
to shed. When a wide job's turn comes, workers are reserved for it. docs/design.md has the costs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .placement import reserve
from .scheduler import Scheduler
from .sizing import ALONE, BATCH_BYTES
from .work import FIRST_SUBMITTED_INDEX, Backlog, Chunk, WorkerState


@dataclass(slots=True)
class Assign:
    rank: int
    chunks: list[Chunk]
    expected_seconds: float


@dataclass(slots=True)
class TakeBack:
    """Have the worker return its unstarted jobs, and cancel its running one if withdrawn."""

    rank: int
    withdrawn: list[range]


@dataclass(slots=True)
class AskToShed:
    rank: int
    ticket: int


@dataclass(slots=True)
class AssignWide:
    ranks: list[int]
    job: Chunk


@dataclass(slots=True)
class Move:
    """Have one worker pass a job's arguments to another."""

    job: Chunk
    source: int
    target: int


Instruction = Assign | TakeBack | AskToShed | AssignWide | Move


def plan(scheduler: Scheduler) -> list[Instruction]:
    orders: list[Instruction] = []
    if scheduler.withdrawals:
        orders += [TakeBack(rank, jobs) for rank, jobs in scheduler.withdrawals.items()]
        scheduler.withdrawals = {}
    reserved = _gather(scheduler, orders) if scheduler.gathering else {}
    put_off = {}
    while scheduler.with_pinned:
        rank, worker = scheduler.with_pinned.popitem()
        source = _source_for(scheduler, worker) if not worker.count else None
        job = source.head() if source else None
        if source is None or job is None:
            continue
        # A job that can only run here goes before a reservation.
        if job.options.ranks or (rank in reserved and (job.movable or not job.options.worker)):
            put_off[rank] = worker
        else:
            orders.append(_assign(scheduler, worker, source))
            reserved.pop(rank, None)
    while scheduler.idle and (source := _next_backlog(scheduler)):
        if (job := source.head()) and job.options.ranks:
            scheduler.gathering = source.take(1)
            scheduler.gathering.parked = True
            scheduler.turns.rotate(-1)
            reserved = _gather(scheduler, orders)
        else:
            orders.append(_assign(scheduler, scheduler.idle.popitem()[1], source))
    for rank, worker in put_off.items():
        if rank in scheduler.idle and (source := _source_for(scheduler, worker, yielding=False)):
            orders.append(_assign(scheduler, worker, source))
        elif not worker.count:
            scheduler.with_pinned[rank] = worker
    while scheduler.can_prefetch and not scheduler.gathering and _next_backlog(scheduler):
        worker = scheduler.can_prefetch.popitem(last=False)[1]
        source = _source_for(scheduler, worker)
        if not (source and _may_prefetch(scheduler, worker, source)):
            scheduler.can_prefetch[worker.rank] = worker  # its turn comes when more is waiting
            break
        orders.append(_assign(scheduler, worker, source))
    if scheduler.idle and scheduler.keepers:
        orders += _moves(scheduler)
    if (short := len(scheduler.idle) + len(reserved)) and scheduler.holding_spare:
        for _ in range(min(short, len(scheduler.holding_spare))):
            orders.append(TakeBack(scheduler.holding_spare.popitem(last=False)[0], []))
    if scheduler.sheddable:
        orders += _shed_requests(scheduler)
    scheduler.idle |= reserved
    return orders


def _gather(scheduler: Scheduler, orders: list[Instruction]) -> dict[int, WorkerState]:
    """Start the gathering job, or take its idle workers out of sight for the rest of this plan."""
    job = scheduler.gathering
    assert job is not None
    if job.lane.backlog.paused:
        scheduler.unpark(job)
        return {}
    if scheduler.width(job) > len(scheduler.workers):
        return {}  # the boss is about to fail it
    ranks = reserve(scheduler, scheduler.width(job))
    if len(ranks) == scheduler.width(job):
        scheduler.hand_over_wide(ranks)
        orders.append(AssignWide(ranks, job))
        return {}
    return {rank: scheduler.idle.pop(rank) for rank in ranks if scheduler.may_reserve}


def _moves(scheduler: Scheduler) -> Iterator[Move]:
    """A worker whose keeper is slow to answer, perhaps in C code, asks another one too."""
    slow, moving = scheduler.slow_keepers, scheduler.moving
    served = {target for source, target in moving.values() if source not in slow}
    for target in [rank for rank in scheduler.idle if rank not in served]:
        for rank, keeper in list(scheduler.keepers.items()):
            if rank not in slow and (source := _movable(scheduler, keeper)):
                job = source.take(1)
                job.parked, moving[job] = True, (rank, target)
                scheduler.keepers.move_to_end(rank)
                yield Move(job, rank, target)
                break
        else:
            return


def _movable(scheduler: Scheduler, keeper: WorkerState) -> Backlog | None:
    waiting = False
    for home, pinned in keeper.pinned.items():
        if (job := pinned.head()) and job.movable and not home.paused:
            return pinned
        waiting |= job is not None
    if not waiting:
        del scheduler.keepers[keeper.rank]
    return None


def _next_backlog(scheduler: Scheduler) -> Backlog | None:
    """While one wide job gathers its workers, a backlog with another at its head has to wait."""
    turns, blocked = scheduler.turns, 0
    while len(turns) > blocked:
        backlog = turns[0]
        if not backlog.waiting or backlog.paused:
            turns.popleft().in_turn = False
        elif scheduler.gathering and (job := backlog.head()) and job.options.ranks:
            turns.rotate(-1)
            blocked += 1
        else:
            return backlog
    return None


def _source_for(scheduler: Scheduler, worker: WorkerState, yielding: bool = True) -> Backlog | None:
    """The worker's pinned jobs, unless their own queue has a job that should start first."""
    common = _next_backlog(scheduler)
    for home, pinned in list(worker.pinned.items()):
        chunk = pinned.head()
        if chunk is None:
            del worker.pinned[home]
        elif home.paused:
            scheduler.set_aside.setdefault(home, set()).add(worker.rank)
        else:
            worker.pinned[home] = worker.pinned.pop(home)
            if chunk.movable and common not in (None, home) and yielding and worker.batch % 2:
                return common  # a tree of kept jobs takes turns with the other queues
            rival = home.head()
            sooner = rival and _urgency(rival) < _urgency(chunk)
            if rival and sooner and rival.options.ranks:
                return home if yielding and chunk.movable else pinned
            return home if sooner else pinned
    return common


def _may_prefetch(scheduler: Scheduler, worker: WorkerState, source: Backlog) -> bool:
    chunk = source.head()
    assert chunk is not None
    if not scheduler.sizer.leeway(source, len(scheduler.workers)):
        return False
    if chunk.movable:
        return False  # it could not be moved from there
    size = chunk.weight // len(chunk.items) + len(chunk.code or ())
    if scheduler.sizer.cost(chunk) == ALONE or size > BATCH_BYTES:
        return False
    if worker.expected <= 2 * scheduler.sizer.batch_seconds:
        return True
    # Behind a long job, only what would have had to wait about as long in any case.
    running = worker.held[0]
    if source is not running.lane.backlog or chunk.function != running.function:
        return False
    is_steady_input = (
        chunk.function == scheduler.sizer.steady and chunk.index < FIRST_SUBMITTED_INDEX
    )
    return not chunk.options.priority and (
        source.waiting > len(scheduler.workers) or is_steady_input
    )


def _assign(scheduler: Scheduler, worker: WorkerState, source: Backlog) -> Assign:
    chunks, seconds = scheduler.sizer.take_batch(source, len(scheduler.workers))
    if scheduler.turns and scheduler.turns[0] is source:
        scheduler.turns.rotate(-1)
    scheduler.hand_over(worker, chunks, seconds)
    return Assign(worker.rank, chunks, seconds)


def _shed_requests(scheduler: Scheduler) -> list[AskToShed]:
    # A few spare jobs let a worker that runs dry go on without waiting for a shed.
    spare = -(-(len(scheduler.workers) - 1) // 8)
    short = spare + (len(scheduler.idle) or -scheduler.waiting) - len(scheduler.asked_to_shed)
    requests: list[AskToShed] = []
    while scheduler.sheddable and len(requests) < short:
        rank, worker = scheduler.sheddable.popitem(last=False)
        scheduler.asked_to_shed.add(rank)
        chunk = worker.held[0]
        if chunk.lane.backlog.paused:
            scheduler.set_aside.setdefault(chunk.lane.backlog, set()).add(rank)
        else:
            requests.append(AskToShed(rank, chunk.ticket))
    return requests


def _urgency(chunk: Chunk) -> tuple[float, int]:
    return -chunk.options.priority, chunk.first
