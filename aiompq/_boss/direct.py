"""Jobs whose large arguments stay with the workers. The boss decides where they go, and no more."""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from dataclasses import dataclass

from .._job import DEFAULT_OPTIONS
from .._protocol import messages as m
from .._protocol.payload import Kept, KeptKey, weigh
from .._scheduler.place import ABANDONED, HELD, MOVING, WAITING
from .._scheduler.scheduler import Move
from .._scheduler.work import Chunk
from .._system import system
from .core.engine import Engine
from .core.feature import Feature, Handlers, Instructions

# A keeper that has passed nothing on for this long is not asked for more.
_SLOW_SECONDS = 0.1
# The kept jobs are looked at in turn, so that a tick is short however many there are.
_MOST_LOOKS_IN_A_TICK = 1000


@dataclass(slots=True)
class _KeptJob:
    keeper: int
    job: Chunk | None  # It is None if its parent had been withdrawn.

    @property
    def may_yet_start(self) -> bool:
        return self.job is not None and self.job.place in (WAITING, MOVING, HELD, ABANDONED)


class DirectSends(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: OrderedDict[KeptKey, _KeptJob] = OrderedDict()
        # A move goes on when its job is withdrawn, so this can have more than the scheduler's.
        self._moves: dict[KeptKey, Move] = {}
        self._asked_at: dict[int, float] = {}  # It has since when each keeper has owed an answer.

    def handlers(self) -> Handlers:
        return {m.SubmitKept: self._on_submit, m.Keeping: self._on_keeping}

    def instructions(self) -> Instructions:
        return {Move: self._begin_move}

    def tick(self, now: float) -> None:
        self._find_slow_keepers(now)
        self._discard_unwanted()

    def worker_lost(self, rank: int) -> None:
        for key, move in list(self._moves.items()):
            if rank in (move.source, move.target):
                self._end_move(key)
                if move.job.place is MOVING:
                    self._engine.scheduler.give_up(move.job)
                    self._engine.fail_stranded(move.job, rank)

    def _find_slow_keepers(self, now: float) -> None:
        slow = {rank for rank, since in self._asked_at.items() if now - since > _SLOW_SECONDS}
        if slow != self._engine.scheduler.slow_keepers:
            self._engine.scheduler.set_slow_keepers(slow)
            self._engine.loop.wake_poller()

    def _discard_unwanted(self) -> None:
        """A job can be dropped in many ways, so this looks at where each one is."""
        by_keeper = defaultdict(list)
        for _ in range(min(len(self._kept), _MOST_LOOKS_IN_A_TICK)):
            key, kept = self._kept.popitem(last=False)
            if key in self._moves or kept.may_yet_start:
                self._kept[key] = kept
            else:
                by_keeper[kept.keeper].append(key)
        for rank in by_keeper.keys() & self._engine.scheduler.workers:
            self._engine.pool.send(rank, m.Discard(by_keeper[rank]))

    def _on_submit(self, rank: int, message: m.SubmitKept) -> None:
        group, parent = self._engine.group_of(rank, message.parent)
        job = None
        if group is not None:
            items = [Kept(message.key)]
            pinned = DEFAULT_OPTIONS._replace(worker=rank)
            weight = weigh(items, message.code)
            job = Chunk(
                group.lane, message.function, message.code, pinned, items, weight, movable=True
            )
            self._engine.add_children(group, job, [parent.id_of(message.parent)])
        self._kept[message.key] = _KeptJob(rank, job)

    def _begin_move(self, move: Move) -> None:
        (arguments,) = move.job.items
        self._moves[arguments.key] = move
        self._asked_at.setdefault(move.source, system.clock.now())
        self._engine.pool.send(move.source, m.Pass(arguments.key, move.target))

    def _on_keeping(self, rank: int, message: m.Keeping) -> None:
        if message.key not in self._moves:
            # It was on its way when an earlier boss closed, or when its keeper was lost.
            return self._engine.pool.send(rank, m.Discard([message.key]))
        self._kept[message.key].keeper = rank
        job = self._end_move(message.key).job
        if job.place is MOVING:
            self._engine.scheduler.put_back(job, keeper=rank)

    def _end_move(self, key: KeptKey) -> Move:
        move = self._moves.pop(key)
        now = system.clock.now()
        if any(other.source == move.source for other in self._moves.values()):
            self._asked_at[move.source] = now
        else:
            del self._asked_at[move.source]
        self._find_slow_keepers(now)
        return move
