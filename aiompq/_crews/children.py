"""Workers that are child processes of the boss."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from .._boss.core.crew import Above, Crew
from .._options import Options
from .._processes.hub import Hub
from .._protocol import messages as m
from .._scheduler.ladder import Rung
from .._scheduler.work import Chunk


class Children(Crew):
    greet_before_a_boss = False
    start_with_each_boss = True
    survive_deaths = True

    def __init__(self, options: Options, above: Above, heirlooms: Sequence[Any]) -> None:
        self._options = options
        self._hub = Hub(options.local_workers, heirlooms)
        super().__init__(self._hub, above)
        if options.start_method is None:
            self.definitions = self._hub.definitions
        self._hub.start_ahead(imports_script=options.start_method is not None)

    def before_jobs(self) -> None:
        self._hub.announce_changes_to_the_script()

    def forceful_rung(self, job: Chunk | None) -> Rung:
        return Rung.KILL

    def restart(self, rank: int, settings: Sequence[m.Message]) -> None:
        self._send(rank, start_order(self._options, settings))

    def close(self, released: Collection[int]) -> None:
        self._hub.close()


def start_order(options: Options, settings: Sequence[m.Message]) -> m.StartProcess:
    return m.StartProcess(
        list(settings),
        imports_script=options.start_method is not None,
        # Nobody has counted the jobs of a child that an earlier boss has left.
        must_be_new=options.max_tasks_per_child is not None,
        grace=options.grace,
    )
