"""The scheduler's state, and the events that change it. `planning` decides what happens next.

Theory of operation. A job is in exactly one place: waiting in a backlog, or held by a worker. A
worker runs what it holds in order and accounts for each job once, as finished or as returned. A
lane counts its jobs in both places, so it ends by counting, never by silence.

A withdrawn job leaves its lane at once. If a worker holds it, it stays in that worker's state,
marked, until the worker accounts for it.
"""

from __future__ import annotations

from collections import Counter, OrderedDict, deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from heapq import heappush

from .sizing import ALONE, BATCH_BYTES, LONGEST_PREFETCH, Sizer
from .work import Backlog, Chunk, Lane, WorkerState

MOST_DEATHS = 3
_JOB_OVERHEAD_BYTES = 48


class Scheduler:
    def __init__(
        self,
        ranks: Iterable[int],
        batching: bool = True,
        attentive: bool = True,
        hosts: Mapping[int, str] | None = None,
    ) -> None:
        """`attentive`: whether workers can return jobs while they run one.

        With no `hosts` the workers are not ranks, and a wide job runs on one of them.
        """
        self.workers = {rank: WorkerState(rank, hosts[rank] if hosts else "") for rank in ranks}
        self.on_ranks = hosts is not None
        self.host_sizes = Counter(worker.host for worker in self.workers.values())
        self.sizer = Sizer(len(self.workers), batching)
        self.waiting = 0
        self.held = 0
        self.memory = 0  # about the bytes that the waiting jobs take
        batch = self.sizer.batch_seconds
        self._longest_prefetch = max(LONGEST_PREFETCH, 2 * batch) if attentive else batch
        self._next_id = 1
        self.turns: deque[Backlog] = deque()
        self.withdrawals: dict[int, list[range]] = {}
        # Sets of workers, by rank. The last to fall idle is served first: it is still awake.
        self.idle = dict(reversed(self.workers.items()))
        self.with_pinned: dict[int, WorkerState] = {}
        self.can_prefetch: OrderedDict[int, WorkerState] = OrderedDict()  # busy, with one batch
        self.holding_spare: OrderedDict[int, WorkerState] = OrderedDict()  # with unstarted jobs
        self.sheddable: OrderedDict[int, WorkerState] = OrderedDict()
        self.asked_to_shed: set[int] = set()
        self.set_aside: dict[Backlog, set[int]] = {}  # ranks to look at again when it resumes
        self.dropped: list[Chunk] = []  # by a floor, for the engine to report
        self.gathering: Chunk | None = None  # the one wide job that workers are reserved for
        self.may_reserve = True  # not while busy workers may be waiting for the reserved ones
        self.keepers: OrderedDict[int, WorkerState] = OrderedDict()  # may have movable jobs
        self.moving: dict[Chunk, tuple[int, int]] = {}  # from which rank to which
        self.slow_keepers: set[int] = set()  # have been asked to pass on, and have not

    @property
    def busy(self) -> int:
        return len(self.workers) - len(self.idle)

    @property
    def queued(self) -> int:
        return self.waiting + self.held - self.busy

    # Events

    def add(self, chunk: Chunk, index: int | None = None, merge: bool = False) -> bool:
        """Give a new chunk its ids and queue it. Returns False if no workers can run it.

        With `merge`, its jobs join the newest chunk if they are of the same kind.
        """
        count, lane = len(chunk.items), chunk.lane
        chunk.first = self._next_id
        self._next_id += count
        if index is None:
            index = lane.next_index
            lane.next_index += count
        chunk.index = index
        if chunk.options.worker is not None and chunk.options.worker not in self.workers:
            return False
        if chunk.options.ranks is not None:
            chunk.alone = True
            if self.width(chunk) > len(self.workers):
                return False
        lane.unfinished += count
        if not (merge and lane.lowest is None and self._merge(chunk)):
            lane.chunks[chunk.first + count - 1] = chunk
            self._enqueue(chunk)
        return True

    def width(self, chunk: Chunk) -> int:
        return (chunk.options.ranks or 1) if self.on_ranks else 1

    def unused_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def hand_over(self, worker: WorkerState, chunks: list[Chunk], seconds: float) -> None:
        """Chunks taken from their backlog are on their way to this worker, as one batch."""
        worker.batch += 1
        worker.expected = seconds
        for chunk in chunks:
            self._count_waiting(chunk, -1)
            chunk.rank, chunk.batch, chunk.ticket = worker.rank, worker.batch, worker.next_ticket
            worker.next_ticket += len(chunk.items)
        count = worker.next_ticket - chunks[0].ticket
        worker.count += count
        self.held += count
        worker.held += chunks
        self.idle.pop(worker.rank, None)
        self._classify(worker)

    def hand_over_wide(self, ranks: list[int]) -> None:
        """The first rank holds the gathering job. Each other holds a stand-in, as if withdrawn."""
        job, self.gathering = self.gathering, None
        assert job is not None
        job.parked = False
        for rank in ranks[1:]:
            self._count_waiting(job, 1)
            self.hand_over(self.workers[rank], [replace(job, withdrawn=True)], ALONE)
        self.hand_over(self.workers[ranks[0]], [job], ALONE)

    def detach(self, job: Chunk) -> None:
        """Finish a wide job, although its first rank has yet to account for it."""
        self.workers[job.rank].held[0] = replace(job, withdrawn=True)
        self._retire(job)

    def unpark(self, job: Chunk, keeper: int | None = None) -> None:
        """Put a parked job back in line. `keeper` is where its arguments now are."""
        self._forget_parked(job)
        job.options = job.options._replace(worker=keeper)
        self._enqueue(job)

    def give_up(self, job: Chunk) -> None:
        """Finish a parked job, which can no longer run."""
        self._forget_parked(job)
        self._retire(job)

    def transfer(self, chunk: Chunk, job: int, lane: Lane) -> Chunk:
        """Move one job of a held chunk to another lane, and return it."""
        moved = self._single_out(chunk, job)
        self._retire(moved)
        moved.lane = lane
        self._enrol(moved)
        return moved

    def finish(self, rank: int, count: int, seconds: float) -> list[Chunk]:
        """The first `count` jobs that this worker holds have ended. Returns them."""
        worker = self.workers[rank]
        chunks = worker.pop(count)
        self.held -= count
        timed = None
        for chunk in chunks:
            if not chunk.withdrawn:
                self._retire(chunk)
                if chunk.function != timed:
                    self.sizer.record(timed := chunk.function, seconds / count)
        worker.stalled = False
        if self.sheddable or self.asked_to_shed:
            self.set_sheddable(rank, False)
        self._classify(worker)
        return chunks

    def retry(self, chunk: Chunk) -> None:
        """Queue a finished chunk again, under its old ids."""
        chunk.alone = True
        self._enrol(chunk)
        self._enqueue(chunk)

    def give_back(self, rank: int, count: int) -> None:
        """The `count` jobs behind the first one that this worker holds will not run there."""
        worker = self.workers[rank]
        running, *returned = worker.pop(1) + worker.pop(count)
        worker.held.appendleft(running)
        worker.count += 1
        self.held -= count
        for chunk in returned:
            if not chunk.withdrawn:
                self._enqueue(chunk)
        worker.stalled = True
        self._classify(worker)

    def set_sheddable(self, rank: int, able: bool) -> None:
        self.asked_to_shed.discard(rank)
        if able:
            self.sheddable[rank] = self.workers[rank]
        else:
            self.sheddable.pop(rank, None)

    def withdraw_all(self, lane: Lane) -> None:
        for chunk in list(lane.chunks.values()):
            self._withdraw(chunk)

    def drop(self, chunk: Chunk) -> None:
        """A waiting chunk is at or below its lane's floor."""
        self._withdraw(chunk)
        self.dropped.append(chunk)

    def withdraw(self, lane: Lane, job: int) -> Chunk | None:
        """Withdraw one job, and return it. None if it has ended or is not in this lane."""
        chunk = lane.find(job)
        if chunk is None:
            return None
        target = self._single_out(chunk, job)
        self._withdraw(target)
        return target

    def reclaim(self, rank: int, blame: bool = True) -> list[Chunk]:
        """A worker has lost the jobs that it held. They wait again.

        Those that have now been running at too many deaths are finished, and returned.
        """
        worker, killers = self.workers[rank], []
        self.set_sheddable(rank, False)
        self.withdrawals.pop(rank, None)
        self.held -= worker.count
        held, worker.stalled = worker.pop(worker.count), False
        for chunk in held:
            if chunk.withdrawn:
                continue
            # Any job of the running batch may be the killer. Alone, only the killer kills again.
            chunk.deaths += blame and chunk.batch == held[0].batch
            chunk.alone = True
            if chunk.deaths >= MOST_DEATHS:
                self._retire(chunk)
                killers.append(chunk)
            else:
                self._enqueue(chunk)
        self._classify(worker)
        return killers

    def lose(self, rank: int) -> list[Chunk]:
        """A worker is gone. Its jobs wait again; those that cannot run any more are returned."""
        stranded, worker = self.reclaim(rank), self.workers.pop(rank)
        self.host_sizes[worker.host] -= 1
        self.keepers.pop(rank, None)
        self.idle.pop(rank)
        self.with_pinned.pop(rank, None)
        for backlog in worker.pinned.values():
            while pinned := backlog.head():
                self._count_waiting(backlog.take(len(pinned.items)), -1)
                self._retire(pinned)
                stranded.append(pinned)
        return stranded

    def pause(self, backlog: Backlog) -> None:
        backlog.paused = True

    def resume(self, backlog: Backlog) -> None:
        backlog.paused = False
        self._give_turn(backlog)
        for rank in self.set_aside.pop(backlog, ()):
            if (worker := self.workers.get(rank)) is not None:
                if worker.pinned:
                    self.with_pinned[rank] = self.keepers[rank] = worker
                if rank in self.asked_to_shed:
                    self.set_sheddable(rank, True)

    # Bookkeeping

    def _classify(self, worker: WorkerState) -> None:
        rank = worker.rank
        if worker.count > 1:
            self.holding_spare[rank] = worker
        elif self.holding_spare:
            self.holding_spare.pop(rank, None)
        if not worker.count:
            self.idle[rank] = worker
            if worker.pinned:
                self.with_pinned[rank] = worker
        elif (
            worker.held[0].batch == worker.batch
            and worker.expected <= self._longest_prefetch
            and not worker.stalled
        ):
            self.can_prefetch[rank] = worker
            return
        self.can_prefetch.pop(rank, None)

    def _merge(self, chunk: Chunk) -> bool:
        lane = chunk.lane
        entry = lane.backlog.newest
        if entry is None or entry[1] != chunk.first - 1:
            return False
        old: Chunk = entry[2]
        if not (
            old.lane is lane
            and not (old.alone or chunk.alone or old.origin)
            and old.index + len(old.items) == chunk.index
            and old.join(chunk, BATCH_BYTES)
        ):
            return False
        lane.backlog.waiting += len(chunk.items)
        self._count_waiting(chunk, 1)
        lane.chunks[chunk.last] = lane.chunks.pop(entry[1])
        entry[1] = chunk.last  # the heap stays in order: no other chunk has an id in between
        return True

    def _backlog_of(self, chunk: Chunk) -> Backlog:
        home, rank = chunk.lane.backlog, chunk.options.worker
        if rank is None:
            return home
        pinned = self.workers[rank].pinned
        if home not in pinned:
            pinned[home] = Backlog()
        return pinned[home]

    def _enqueue(self, chunk: Chunk) -> None:
        chunk.rank = 0
        self._backlog_of(chunk).push(chunk)
        self._count_waiting(chunk, 1)
        if chunk.options.worker is None:
            self._give_turn(chunk.lane.backlog)
        else:
            keeper = self.with_pinned[chunk.options.worker] = self.workers[chunk.options.worker]
            if chunk.movable:
                self.keepers[keeper.rank] = keeper
        if (lowest := chunk.lane.lowest) is not None and chunk.options.has_priority:
            if chunk.lane.is_pruned(chunk):
                self.drop(chunk)
            elif len(lowest) > 2 * len(chunk.lane.chunks) + 64:  # most have finished since
                chunk.lane.index_priorities()
            else:
                heappush(lowest, (chunk.options.priority, chunk.last))

    def _forget_parked(self, job: Chunk) -> None:
        self._count_waiting(job, -1)
        job.parked = False
        self.moving.pop(job, None)
        if job is self.gathering:
            self.gathering = None

    def _give_turn(self, backlog: Backlog) -> None:
        if not backlog.in_turn:
            backlog.in_turn = True
            self.turns.append(backlog)

    def _count_waiting(self, chunk: Chunk, sign: int) -> None:
        count, lane = sign * len(chunk.items), chunk.lane
        self.waiting += count
        lane.waiting += count
        lane.weight += sign * chunk.weight
        self.memory += sign * chunk.weight + count * _JOB_OVERHEAD_BYTES

    def _enrol(self, chunk: Chunk) -> None:
        chunk.lane.chunks[chunk.last] = chunk
        chunk.lane.unfinished += len(chunk.items)

    def _retire(self, chunk: Chunk) -> None:
        del chunk.lane.chunks[chunk.last]
        chunk.lane.unfinished -= len(chunk.items)

    def _withdraw(self, chunk: Chunk) -> None:
        self._retire(chunk)
        chunk.withdrawn = True
        if chunk.rank:
            self.withdrawals.setdefault(chunk.rank, []).append(chunk.tickets)
        elif chunk.parked:
            self._forget_parked(chunk)
        else:
            self._count_waiting(chunk, -1)
            self._backlog_of(chunk).discount(chunk)

    def _single_out(self, chunk: Chunk, job: int) -> Chunk:
        """Cut a chunk where it is, so that `job` is a chunk of its own."""
        fronts = [chunk.split(job - chunk.first)] if chunk.first < job else []
        if len(chunk.items) > 1:
            fronts.append(chunk.split(1))
        if chunk.rank:
            held = self.workers[chunk.rank].held
            position = held.index(chunk)
            for piece in reversed(fronts):
                held.insert(position, piece)
        else:
            backlog = self._backlog_of(chunk)
            for piece in fronts:
                backlog.waiting -= len(piece.items)
                backlog.push(piece)
                if piece.lane.lowest is not None and piece.options.has_priority:
                    heappush(piece.lane.lowest, (piece.options.priority, piece.last))
        return chunk.lane.chunks[job]
