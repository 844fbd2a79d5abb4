"""Workers that are child processes of the boss."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from .._boss.core.crew import Above, Crew
from .._processes.hub import Hub
from .._protocol import messages as m
from .._scheduler.ladder import Rung
from .._scheduler.work import Chunk


class Children(Crew):
    greet_before_a_boss = False
    start_with_each_boss = True
    survive_deaths = True

    def __init__(self, workers: int, above: Above) -> None:
        self._hub = Hub(workers)
        super().__init__(self._hub, above)

    def before_jobs(self) -> None:
        self._hub.announce_redefinitions()

    def expire_definitions(self) -> None:
        self._hub.definitions.expire()

    def forceful_rung(self, job: Chunk | None) -> Rung:
        return Rung.KILL

    def restart(self, rank: int, settings: Sequence[m.Message]) -> None:
        self._send(rank, m.StartProcess(list(settings)))

    def close(self, released: Collection[int]) -> None:
        self._hub.close()
