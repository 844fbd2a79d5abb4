"""The scheduler: its methods record events, and `plan` turns them into instructions.

Theory of operation. A job is in exactly one place: waiting in a backlog, or held by a worker. A
worker runs what it holds in order and accounts for each job once, as finished or as returned. A
lane counts its jobs in both places, so it ends by counting, never by silence.

A withdrawn job leaves its lane at once. If a worker holds it, it stays in that worker's slot,
marked, until the worker accounts for it.

`plan` serves idle workers first, from each backlog in turn. Then it gives busy workers one more
batch, so that they need not wait for the boss. If some are still idle, it recalls the jobs that
others hold but have not started, and asks local queues to shed. docs/design.md has the costs.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Iterable
from dataclasses import dataclass

from .._job import DEFAULT_OPTIONS
from .._protocol.messages import LONGEST_RUN
from .sizing import ALONE, BATCH_BYTES, LONGEST_PREFETCH, Sizer
from .work import Backlog, Lane, Run, Slot

MOST_DEATHS = 3
_JOB_OVERHEAD_BYTES = 48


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


class Scheduler:
    def __init__(self, ranks: Iterable[int], batching: bool = True, attentive: bool = True) -> None:
        """`attentive`: whether workers can return jobs while they run one."""
        self.slots = {rank: Slot(rank) for rank in ranks}
        self.sizer = Sizer(len(self.slots), batching)
        self.waiting = 0
        self.held = 0
        self.memory = 0  # about the bytes that the waiting jobs take
        self._longest_prefetch = LONGEST_PREFETCH if attentive else self.sizer.batch_seconds
        self._next_id = 1
        self._turns: deque[Backlog] = deque()
        self._withdrawals: dict[int, list[range]] = {}
        # Sets of slots, by rank. The last to fall idle is served first: it is still awake.
        self._idle = dict(reversed(self.slots.items()))
        self._with_pinned: dict[int, Slot] = {}
        self._roomy: OrderedDict[int, Slot] = OrderedDict()
        self._hoarding: OrderedDict[int, Slot] = OrderedDict()
        self._sheddable: OrderedDict[int, Slot] = OrderedDict()
        self._asked_to_shed: set[int] = set()
        self._set_aside: dict[Backlog, set[int]] = {}  # ranks to look at again when it resumes

    @property
    def busy(self) -> int:
        return len(self.slots) - len(self._idle)

    @property
    def queued(self) -> int:
        return self.waiting + self.held - self.busy

    @property
    def has_idle(self) -> bool:
        return bool(self._idle)

    @property
    def idle_ranks(self) -> list[int]:
        return list(self._idle)

    # Events

    def add(self, run: Run, index: int | None = None, merge: bool = False) -> bool:
        """Give a new run its ids and queue it. Returns False if its worker is gone.

        With `merge`, its jobs join the newest run if they are of the same kind.
        """
        count, lane = len(run.items), run.lane
        run.first = self._next_id
        self._next_id += count
        if index is None:
            index = lane.next_index
            lane.next_index += count
        run.index = index
        if run.options is not DEFAULT_OPTIONS:
            run.alone |= run.options.timeout is not None
            if run.options.worker is not None and run.options.worker not in self.slots:
                return False
        lane.unfinished += count
        if not (merge and self._merge(run)):
            lane.runs[run.first + count - 1] = run
            self._enqueue(run)
        return True

    def unused_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def finish(self, rank: int, count: int, seconds: float) -> list[Run]:
        """The first `count` jobs that this worker holds have ended. Returns them."""
        slot = self.slots[rank]
        runs = slot.pop(count)
        self.held -= count
        for run in runs:
            if not run.withdrawn:
                self._retire(run)
                self.sizer.record(run.function, seconds / count)
        slot.stalled = False
        if self._sheddable or self._asked_to_shed:
            self.set_sheddable(rank, False)
        self._classify(slot)
        return runs

    def retry(self, run: Run) -> None:
        """Queue a finished run again, under its old ids."""
        run.failures += 1
        run.alone = True
        run.lane.unfinished += len(run.items)
        run.lane.runs[run.last] = run
        self._enqueue(run)

    def give_back(self, rank: int, count: int) -> None:
        """The `count` jobs behind the first one that this worker holds will not run there."""
        slot = self.slots[rank]
        running, *returned = slot.pop(1) + slot.pop(count)
        slot.held.appendleft(running)
        slot.count += 1
        self.held -= count
        for run in returned:
            if not run.withdrawn:
                self._enqueue(run)
        slot.stalled = True
        self._classify(slot)

    def set_sheddable(self, rank: int, able: bool) -> None:
        self._asked_to_shed.discard(rank)
        if able:
            self._sheddable[rank] = self.slots[rank]
        else:
            self._sheddable.pop(rank, None)

    def withdraw_all(self, lane: Lane) -> None:
        for run in list(lane.runs.values()):
            self._withdraw(run)

    def withdraw(self, lane: Lane, job: int) -> Run | None:
        """Withdraw one job, and return it. None if it has ended or is not in this lane."""
        run = lane.find(job)
        if run is None:
            return None
        if run.rank:
            held = self.slots[run.rank].held
            position = held.index(run)
            for piece in reversed(self._carve(run, job)[:-1]):
                held.insert(position, piece)
        else:
            backlog = self._backlog_of(run)
            for piece in self._carve(run, job)[:-1]:
                backlog.waiting -= len(piece.items)
                backlog.push(piece)
        target = lane.runs[job]
        self._withdraw(target)
        return target

    def lose(self, rank: int, blame: bool = True) -> list[Run]:
        """A worker is gone. Its jobs wait again; those that cannot run any more are returned."""
        slot = self.slots.pop(rank)
        for ranks in (self._idle, self._with_pinned, self._roomy, self._hoarding):
            ranks.pop(rank, None)
        self.set_sheddable(rank, False)
        self._withdrawals.pop(rank, None)
        self.held -= slot.count
        doomed = []
        for run in slot.held:
            if run.withdrawn:
                continue
            # Any job of the running batch may be the killer. Alone, only the killer kills again.
            if blame and run.batch == slot.held[0].batch:
                run.deaths += 1
            run.alone = True
            if run.deaths >= MOST_DEATHS or run.options.worker is not None:
                doomed.append(run)
            else:
                self._enqueue(run)
        for backlog in slot.pinned.values():
            while stranded := backlog.head():
                self._count_waiting(backlog.take(len(stranded.items)), -1)
                doomed.append(stranded)
        for run in doomed:
            self._retire(run)
        return doomed

    def pause(self, backlog: Backlog) -> None:
        backlog.paused = True

    def resume(self, backlog: Backlog) -> None:
        backlog.paused = False
        self._give_turn(backlog)
        for rank in self._set_aside.pop(backlog, ()):
            if (slot := self.slots.get(rank)) is not None:
                if slot.pinned:
                    self._with_pinned[rank] = slot
                if rank in self._asked_to_shed:
                    self.set_sheddable(rank, True)

    # Instructions

    def plan(self) -> list[Instruction]:
        plan: list[Instruction] = []
        if self._withdrawals:
            plan += [TakeBack(rank, jobs) for rank, jobs in self._withdrawals.items()]
            self._withdrawals = {}
        while self._with_pinned:
            rank, slot = self._with_pinned.popitem()
            if rank in self._idle and (source := self._source_for(slot)):
                plan.append(self._assign(slot, source))
        while self._idle and (source := self._next_backlog()):
            plan.append(self._assign(self._idle.popitem()[1], source))
        while self._roomy and self._next_backlog():
            slot = self._roomy.popitem(last=False)[1]
            if not ((source := self._source_for(slot)) and self._may_prefetch(slot, source)):
                self._roomy[slot.rank] = slot  # its turn comes again when more is waiting
                break
            plan.append(self._assign(slot, source))
        if self._idle and self._hoarding:
            for _ in range(min(len(self._idle), len(self._hoarding))):
                plan.append(TakeBack(self._hoarding.popitem(last=False)[0], []))
        if self._sheddable:
            plan += self._shed_requests()
        return plan

    def _next_backlog(self) -> Backlog | None:
        turns = self._turns
        while turns:
            backlog = turns[0]
            if backlog.waiting and not backlog.paused:
                return backlog
            turns.popleft().in_turn = False
        return None

    def _source_for(self, slot: Slot) -> Backlog | None:
        """The worker's pinned jobs, unless their own queue has a job that should start first."""
        common = self._next_backlog()
        for home, pinned in list(slot.pinned.items()):
            run = pinned.head()
            if run is None:
                del slot.pinned[home]
            elif home.paused:
                self._set_aside.setdefault(home, set()).add(slot.rank)
            else:
                slot.pinned[home] = slot.pinned.pop(home)
                rival = home.head()
                return home if rival and _urgency(rival) < _urgency(run) else pinned
        return common

    def _may_prefetch(self, slot: Slot, source: Backlog) -> bool:
        run = source.head()
        assert run is not None
        size = run.weight // len(run.items) + len(run.code or ())
        if self.sizer.cost(run) == ALONE or size > BATCH_BYTES:
            return False
        # Behind a long job, only what would have had to wait about as long in any case.
        return slot.expected <= 2 * self.sizer.batch_seconds or (
            source is slot.held[0].lane.backlog
            and source.waiting > len(self.slots)
            and run.function == slot.held[0].function
            and not run.options.priority
        )

    def _assign(self, slot: Slot, source: Backlog) -> Assign:
        runs, slot.expected = self.sizer.take_batch(source, len(self.slots))
        if self._turns and self._turns[0] is source:
            self._turns.rotate(-1)
        slot.batch += 1
        for run in runs:
            self._count_waiting(run, -1)
            run.rank, run.batch = slot.rank, slot.batch
            slot.count += len(run.items)
            self.held += len(run.items)
        slot.held += runs
        self._idle.pop(slot.rank, None)
        self._classify(slot)
        return Assign(slot.rank, runs, slot.expected)

    def _shed_requests(self) -> list[AskToShed]:
        # A few spare jobs let a worker that runs dry go on without waiting for a shed.
        spare = -(-(len(self.slots) - 1) // 8)
        short = spare + (len(self._idle) or -self.waiting) - len(self._asked_to_shed)
        requests: list[AskToShed] = []
        while self._sheddable and len(requests) < short:
            rank, slot = self._sheddable.popitem(last=False)
            self._asked_to_shed.add(rank)
            run = slot.held[0]
            if run.lane.backlog.paused:
                self._set_aside.setdefault(run.lane.backlog, set()).add(rank)
            else:
                requests.append(AskToShed(rank, run.first))
        return requests

    # Bookkeeping

    def _classify(self, slot: Slot) -> None:
        rank = slot.rank
        if slot.count > 1:
            self._hoarding[rank] = slot
        elif self._hoarding:
            self._hoarding.pop(rank, None)
        if not slot.count:
            self._idle[rank] = slot
            if slot.pinned:
                self._with_pinned[rank] = slot
        elif (
            slot.held[0].batch == slot.batch
            and slot.expected <= self._longest_prefetch
            and not slot.stalled
        ):
            self._roomy[rank] = slot
            return
        self._roomy.pop(rank, None)

    def _merge(self, run: Run) -> bool:
        lane = run.lane
        entry = lane.backlog.newest
        if entry is None or entry[1] != run.first - 1:
            return False
        old: Run = entry[2]
        if not (
            old.lane is lane
            and (old.function, old.code, old.options) == (run.function, run.code, run.options)
            and not (old.alone or run.alone or old.origin)
            and old.index + len(old.items) == run.index
            and old.weight + run.weight <= BATCH_BYTES
            and len(old.items) + len(run.items) <= LONGEST_RUN
        ):
            return False
        lane.backlog.waiting += len(run.items)
        self._count_waiting(run, 1)
        old.items += run.items
        old.weight += run.weight
        lane.runs[run.last] = lane.runs.pop(entry[1])
        entry[1] = run.last  # the heap stays in order: no other run has an id in between
        return True

    def _backlog_of(self, run: Run) -> Backlog:
        home, rank = run.lane.backlog, run.options.worker
        if rank is None:
            return home
        pinned = self.slots[rank].pinned
        if home not in pinned:
            pinned[home] = Backlog()
        return pinned[home]

    def _enqueue(self, run: Run) -> None:
        run.rank = 0
        self._backlog_of(run).push(run)
        self._count_waiting(run, 1)
        if run.options.worker is None:
            self._give_turn(run.lane.backlog)
        else:
            self._with_pinned[run.options.worker] = self.slots[run.options.worker]

    def _give_turn(self, backlog: Backlog) -> None:
        if not backlog.in_turn:
            backlog.in_turn = True
            self._turns.append(backlog)

    def _count_waiting(self, run: Run, sign: int) -> None:
        count, lane = sign * len(run.items), run.lane
        self.waiting += count
        lane.waiting += count
        lane.weight += sign * run.weight
        self.memory += sign * run.weight + count * _JOB_OVERHEAD_BYTES

    def _retire(self, run: Run) -> None:
        del run.lane.runs[run.last]
        run.lane.unfinished -= len(run.items)

    def _withdraw(self, run: Run) -> None:
        self._retire(run)
        run.withdrawn = True
        if run.rank:
            self._withdrawals.setdefault(run.rank, []).append(range(run.first, run.last + 1))
        else:
            self._count_waiting(run, -1)
            self._backlog_of(run).discount(run)

    @staticmethod
    def _carve(run: Run, job: int) -> list[Run]:
        """Cut a run so that `job` is a piece of its own. The run itself is the last piece."""
        pieces = [run.split(job - run.first)] if run.first < job else []
        if len(run.items) > 1:
            pieces.append(run.split(1))
        return [*pieces, run]


def _urgency(run: Run) -> tuple[float, int]:
    return -run.options.priority, run.first
