"""What each worker is doing, as far as the boss has heard: `boss.workers()`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._protocol import messages as m
from .._system import system
from .core.engine import Engine
from .core.feature import Feature, Handlers


@dataclass(frozen=True, slots=True)
class WorkerInfo:
    """A living worker, as `boss.workers()` gives it.

    rank, host: its number, from 1, and the name of its host.
    local_index: its number among the workers of that host, from 0.
    function: the name of its running job, or None.
    seconds: that job's age, or 0.
    memory: its resident bytes as last heard. With a child process, that is counted too.
    retired: whether `boss.retire` has taken it out of use.
    """

    rank: int
    host: str
    local_index: int
    function: str | None
    seconds: float
    memory: int
    retired: bool


class Census(Feature):
    def __init__(self, engine: Engine) -> None:
        self._pool = engine.pool
        self._scheduler = engine.scheduler
        self._opened_at = system.clock.now()
        self._host_names = {rank: self._pool.host_name(rank) for rank in self._scheduler.workers}
        # These have the resident bytes by rank. A rank that runs jobs in a child is its parent.
        self._of_runners = {rank: hello.memory for rank, hello in self._pool.hellos.items()}
        self._of_parents: dict[int, int] = {}

    def handlers(self) -> Handlers:
        return {m.Resident: self._on_resident}

    def workers(self) -> list[WorkerInfo]:
        return [
            WorkerInfo(rank, host, index, function, seconds if function else 0.0, memory, retired)
            for rank, host, index, function, seconds, memory, retired in self.rows()
        ]

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """The fields of each `WorkerInfo`, but an idle worker's `seconds` tell for how long.

        Ten thousand objects with named fields would hold the event loop several times as long.
        """
        now = system.clock.now()
        available = self._scheduler.available
        local_indices = self._pool.local_indices
        for rank, worker in self._scheduler.workers.items():
            yield (
                rank,
                self._host_names[rank],
                local_indices[rank],
                worker.held[0].function if worker.held else None,
                now - (worker.since or self._opened_at),
                self._of_runners.get(rank, 0) + self._of_parents.get(rank, 0),
                rank not in available,
            )

    def _on_resident(self, rank: int, message: m.Resident) -> None:
        sizes = self._of_parents if message.of_a_parent else self._of_runners
        sizes[rank] = message.size
