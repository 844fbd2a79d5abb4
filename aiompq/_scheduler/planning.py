"""The scheduling policy: `plan` turns the scheduler's state into instructions.

It serves idle workers first, from each backlog in turn. Then it gives busy workers one more batch,
so that they need not wait for the boss. If some are still idle, it recalls the jobs that others
hold but have not started, and asks local queues to shed. docs/design.md has the costs.
"""

from __future__ import annotations

from dataclasses import dataclass

from .scheduler import Scheduler
from .sizing import ALONE, BATCH_BYTES
from .work import FIRST_SUBMITTED_INDEX, Backlog, Run, Slot


@dataclass(slots=True)
class Assign:
    rank: int
    runs: list[Run]
    expected_seconds: float


@dataclass(slots=True)
class TakeBack:
    """Have the worker return its unstarted jobs, and cancel its running one if withdrawn."""

    rank: int
    withdrawn: list[range]


@dataclass(slots=True)
class AskToShed:
    rank: int
    job: int


Instruction = Assign | TakeBack | AskToShed


def plan(scheduler: Scheduler) -> list[Instruction]:
    orders: list[Instruction] = []
    if scheduler.withdrawals:
        orders += [TakeBack(rank, jobs) for rank, jobs in scheduler.withdrawals.items()]
        scheduler.withdrawals = {}
    while scheduler.with_pinned:
        rank, slot = scheduler.with_pinned.popitem()
        if rank in scheduler.idle and (source := _source_for(scheduler, slot)):
            orders.append(_assign(scheduler, slot, source))
    while scheduler.idle and (source := _next_backlog(scheduler)):
        orders.append(_assign(scheduler, scheduler.idle.popitem()[1], source))
    while scheduler.roomy and _next_backlog(scheduler):
        slot = scheduler.roomy.popitem(last=False)[1]
        if not (
            (source := _source_for(scheduler, slot)) and _may_prefetch(scheduler, slot, source)
        ):
            scheduler.roomy[slot.rank] = slot  # its turn comes again when more is waiting
            break
        orders.append(_assign(scheduler, slot, source))
    if scheduler.idle and scheduler.hoarding:
        for _ in range(min(len(scheduler.idle), len(scheduler.hoarding))):
            orders.append(TakeBack(scheduler.hoarding.popitem(last=False)[0], []))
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


def _source_for(scheduler: Scheduler, slot: Slot) -> Backlog | None:
    """The worker's pinned jobs, unless their own queue has a job that should start first."""
    common = _next_backlog(scheduler)
    for home, pinned in list(slot.pinned.items()):
        run = pinned.head()
        if run is None:
            del slot.pinned[home]
        elif home.paused:
            scheduler.set_aside.setdefault(home, set()).add(slot.rank)
        else:
            slot.pinned[home] = slot.pinned.pop(home)
            rival = home.head()
            return home if rival and _urgency(rival) < _urgency(run) else pinned
    return common


def _may_prefetch(scheduler: Scheduler, slot: Slot, source: Backlog) -> bool:
    run = source.head()
    assert run is not None
    size = run.weight // len(run.items) + len(run.code or ())
    if scheduler.sizer.cost(run) == ALONE or size > BATCH_BYTES:
        return False
    if slot.expected <= 2 * scheduler.sizer.batch_seconds:
        return True
    # Behind a long job, only what would have had to wait about as long in any case.
    running = slot.held[0]
    if source is not running.lane.backlog or run.function != running.function:
        return False
    is_steady_input = run.function == scheduler.sizer.steady and run.index < FIRST_SUBMITTED_INDEX
    return not run.options.priority and (source.waiting > len(scheduler.slots) or is_steady_input)


def _assign(scheduler: Scheduler, slot: Slot, source: Backlog) -> Assign:
    runs, seconds = scheduler.sizer.take_batch(source, len(scheduler.slots))
    if scheduler.turns and scheduler.turns[0] is source:
        scheduler.turns.rotate(-1)
    scheduler.hand_over(slot, runs, seconds)
    return Assign(slot.rank, runs, seconds)


def _shed_requests(scheduler: Scheduler) -> list[AskToShed]:
    # A few spare jobs let a worker that runs dry go on without waiting for a shed.
    spare = -(-(len(scheduler.slots) - 1) // 8)
    short = spare + (len(scheduler.idle) or -scheduler.waiting) - len(scheduler.asked_to_shed)
    requests: list[AskToShed] = []
    while scheduler.sheddable and len(requests) < short:
        rank, slot = scheduler.sheddable.popitem(last=False)
        scheduler.asked_to_shed.add(rank)
        run = slot.held[0]
        if run.lane.backlog.paused:
            scheduler.set_aside.setdefault(run.lane.backlog, set()).add(rank)
        else:
            requests.append(AskToShed(rank, run.first))
    return requests


def _urgency(run: Run) -> tuple[float, int]:
    return -run.options.priority, run.first
