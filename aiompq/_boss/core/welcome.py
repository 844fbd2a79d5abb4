"""Works out what each rank is told when all have greeted: its cores, its number and its watch."""

from __future__ import annotations

from collections.abc import Mapping

from ..._protocol import messages as m
from ..._system import system
from ..._system.lookout import Watched, whom_to_watch
from ..._system.machine import divide_cores


def own_hello() -> m.Hello:
    return m.Hello(
        host=system.machine.host_identity(),
        pid=system.process.pid(),
        attentive=True,
        cores=system.machine.usable_cores(),
        core_quota=system.machine.core_quota(),
    )


def welcomes_for(workers: Mapping[int, m.Hello], need_lookouts: bool) -> dict[int, m.Welcome]:
    """There is one for the boss too."""
    hellos = {m.BOSS: own_hello()} | dict(sorted(workers.items()))
    by_host: dict[str, list[Watched]] = {}
    for rank, hello in hellos.items():
        by_host.setdefault(hello.host, []).append(Watched(rank, hello.host, hello.pid))
    welcomes = {}
    for host, mates in by_host.items():
        usable = {mate.rank: hellos[mate.rank].cores for mate in mates}
        quota = hellos[mates[0].rank].core_quota
        indices = {rank: n for n, rank in enumerate(rank for rank in usable if rank != m.BOSS)}
        for rank, cores in divide_cores(usable, quota).items():
            inherited = hellos[rank].local_index
            index = indices.get(rank, 0) if inherited is None else inherited
            watched = whom_to_watch(by_host, host, rank) if need_lookouts else []
            welcomes[rank] = m.Welcome(cores, watched, ranks_on_host=len(mates), local_index=index)
    return welcomes
