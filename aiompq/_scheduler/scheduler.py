"""The scheduler's state, and the events that change it. `planning` decides what happens next.

Theory of operation. A job is in exactly one place: waiting in a backlog, or held by a worker. A
worker runs what it holds in order and accounts for each job once, as finished or as returned. A
lane counts its jobs in both places, so it ends by counting, never by silence.

A withdrawn job leaves its lane at once. If a worker holds it, it stays in that worker's slot,
marked, until the worker accounts for it.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Iterable

from .._job import DEFAULT_OPTIONS
from .._protocol.messages import LONGEST_RUN
from .sizing import BATCH_BYTES, LONGEST_PREFETCH, Sizer
from .work import Backlog, Lane, Run, Slot

MOST_DEATHS = 3
_JOB_OVERHEAD_BYTES = 48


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
        self.turns: deque[Backlog] = deque()
        self.withdrawals: dict[int, list[range]] = {}
        # Sets of slots, by rank. The last to fall idle is served first: it is still awake.
        self.idle = dict(reversed(self.slots.items()))
        self.with_pinned: dict[int, Slot] = {}
        self.roomy: OrderedDict[int, Slot] = OrderedDict()
        self.hoarding: OrderedDict[int, Slot] = OrderedDict()
        self.sheddable: OrderedDict[int, Slot] = OrderedDict()
        self.asked_to_shed: set[int] = set()
        self.set_aside: dict[Backlog, set[int]] = {}  # ranks to look at again when it resumes

    @property
    def busy(self) -> int:
        return len(self.slots) - len(self.idle)

    @property
    def queued(self) -> int:
        return self.waiting + self.held - self.busy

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

    def hand_over(self, slot: Slot, runs: list[Run], seconds: float) -> None:
        """Runs taken from their backlog are on their way to this worker, as one batch."""
        slot.batch += 1
        slot.expected = seconds
        for run in runs:
            self._count_waiting(run, -1)
            run.rank, run.batch = slot.rank, slot.batch
            slot.count += len(run.items)
            self.held += len(run.items)
        slot.held += runs
        self.idle.pop(slot.rank, None)
        self._classify(slot)

    def adopt(self, run: Run, rank: int) -> None:
        """A run with ids from `unused_id` has been sent to an idle worker, and never waited."""
        self._enrol(run)
        self._count_waiting(run, 1)
        self.hand_over(self.slots[rank], [run], self.sizer.cost(run))

    def transfer(self, run: Run, job: int, lane: Lane) -> Run:
        """Move one job of a held run to another lane, and return it."""
        moved = self._single_out(run, job)
        self._retire(moved)
        moved.lane = lane
        self._enrol(moved)
        return moved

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
        if self.sheddable or self.asked_to_shed:
            self.set_sheddable(rank, False)
        self._classify(slot)
        return runs

    def retry(self, run: Run) -> None:
        """Queue a finished run again, under its old ids."""
        run.failures += 1
        run.alone = True
        self._enrol(run)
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
        self.asked_to_shed.discard(rank)
        if able:
            self.sheddable[rank] = self.slots[rank]
        else:
            self.sheddable.pop(rank, None)

    def withdraw_all(self, lane: Lane) -> None:
        for run in list(lane.runs.values()):
            self._withdraw(run)

    def withdraw(self, lane: Lane, job: int) -> Run | None:
        """Withdraw one job, and return it. None if it has ended or is not in this lane."""
        run = lane.find(job)
        if run is None:
            return None
        target = self._single_out(run, job)
        self._withdraw(target)
        return target

    def lose(self, rank: int) -> list[Run]:
        """A worker is gone. Its jobs wait again; those that cannot run any more are returned."""
        slot = self.slots.pop(rank)
        for ranks in (self.idle, self.with_pinned, self.roomy, self.hoarding):
            ranks.pop(rank, None)
        self.set_sheddable(rank, False)
        self.withdrawals.pop(rank, None)
        self.held -= slot.count
        doomed = []
        for run in slot.held:
            if run.withdrawn:
                continue
            # Any job of the running batch may be the killer. Alone, only the killer kills again.
            if run.batch == slot.held[0].batch:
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
        for rank in self.set_aside.pop(backlog, ()):
            if (slot := self.slots.get(rank)) is not None:
                if slot.pinned:
                    self.with_pinned[rank] = slot
                if rank in self.asked_to_shed:
                    self.set_sheddable(rank, True)

    # Bookkeeping

    def _classify(self, slot: Slot) -> None:
        rank = slot.rank
        if slot.count > 1:
            self.hoarding[rank] = slot
        elif self.hoarding:
            self.hoarding.pop(rank, None)
        if not slot.count:
            self.idle[rank] = slot
            if slot.pinned:
                self.with_pinned[rank] = slot
        elif (
            slot.held[0].batch == slot.batch
            and slot.expected <= self._longest_prefetch
            and not slot.stalled
        ):
            self.roomy[rank] = slot
            return
        self.roomy.pop(rank, None)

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
            self.with_pinned[run.options.worker] = self.slots[run.options.worker]

    def _give_turn(self, backlog: Backlog) -> None:
        if not backlog.in_turn:
            backlog.in_turn = True
            self.turns.append(backlog)

    def _count_waiting(self, run: Run, sign: int) -> None:
        count, lane = sign * len(run.items), run.lane
        self.waiting += count
        lane.waiting += count
        lane.weight += sign * run.weight
        self.memory += sign * run.weight + count * _JOB_OVERHEAD_BYTES

    def _enrol(self, run: Run) -> None:
        run.lane.runs[run.last] = run
        run.lane.unfinished += len(run.items)

    def _retire(self, run: Run) -> None:
        del run.lane.runs[run.last]
        run.lane.unfinished -= len(run.items)

    def _withdraw(self, run: Run) -> None:
        self._retire(run)
        run.withdrawn = True
        if run.rank:
            self.withdrawals.setdefault(run.rank, []).append(range(run.first, run.last + 1))
        else:
            self._count_waiting(run, -1)
            self._backlog_of(run).discount(run)

    def _single_out(self, run: Run, job: int) -> Run:
        """Cut a run where it is, so that `job` is a run of its own."""
        fronts = [run.split(job - run.first)] if run.first < job else []
        if len(run.items) > 1:
            fronts.append(run.split(1))
        if run.rank:
            held = self.slots[run.rank].held
            position = held.index(run)
            for piece in reversed(fronts):
                held.insert(position, piece)
        else:
            backlog = self._backlog_of(run)
            for piece in fronts:
                backlog.waiting -= len(piece.items)
                backlog.push(piece)
        return run.lane.runs[job]
