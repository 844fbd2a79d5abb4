"""The scheduling policy: `plan` turns the scheduler's state into instructions.

It serves idle workers first, from each backlog in turn. Then it gives busy workers one more batch,
so that they need not wait for the boss. If some are still idle, it recalls the jobs that others
hold but have not started, and asks local queues to shed. docs/design.md has the costs.
"""

from __future__ import annotations

from dataclasses import dataclass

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


Instruction = Assign | TakeBack | AskToShed


def plan(scheduler: Scheduler) -> list[Instruction]:
    orders: list[Instruction] = []
    if scheduler.withdrawals:
        orders += [TakeBack(rank, jobs) for rank, jobs in scheduler.withdrawals.items()]
        scheduler.withdrawals = {}
    while scheduler.with_pinned:
        rank, worker = scheduler.with_pinned.popitem()
        if rank in scheduler.idle and (source := _source_for(scheduler, worker)):
            orders.append(_assign(scheduler, worker, source))
    while scheduler.idle and (source := _next_backlog(scheduler)):
        orders.append(_assign(scheduler, scheduler.idle.popitem()[1], source))
    while scheduler.can_prefetch and _next_backlog(scheduler):
        worker = scheduler.can_prefetch.popitem(last=False)[1]
        if not (
            (source := _source_for(scheduler, worker)) and _may_prefetch(scheduler, worker, source)
        ):
            scheduler.can_prefetch[worker.rank] = (
                worker  # its turn comes again when more is waiting
            )
            break
        orders.append(_assign(scheduler, worker, source))
    if scheduler.idle and scheduler.holding_spare:
        for _ in range(min(len(scheduler.idle), len(scheduler.holding_spare))):
            orders.append(TakeBack(scheduler.holding_spare.popitem(last=False)[0], []))
    if scheduler.sheddable:
        orders += _shed_requests(scheduler)
    return orders


def _next_backlog(scheduler: Scheduler) -> Backlog | None:
    turns = scheduler.turns
    while turns:
        backlog = turns[0]
        if backlog.waiting and not backlog.paused:
            return backlog
        turns.popleft().in_turn = False
    return None


def _source_for(scheduler: Scheduler, worker: WorkerState) -> Backlog | None:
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
            rival = home.head()
            return home if rival and _urgency(rival) < _urgency(chunk) else pinned
    return common


def _may_prefetch(scheduler: Scheduler, worker: WorkerState, source: Backlog) -> bool:
    chunk = source.head()
    assert chunk is not None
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
