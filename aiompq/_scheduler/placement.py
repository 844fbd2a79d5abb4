"""Chooses the workers of a wide job."""

from __future__ import annotations

from collections import defaultdict

from .scheduler import Scheduler


def reserve(scheduler: Scheduler, width: int) -> list[int]:
    """Up to `width` idle ranks, on the fewest hosts that could hold that many.

    Of such hosts it prefers those with the most idle workers. Reserved workers stay idle, so the
    choice only changes for hosts that will be ready sooner.
    """
    idle: defaultdict[str, list[int]] = defaultdict(list)
    for rank, worker in scheduler.idle.items():
        idle[worker.host].append(rank)
    sizes = scheduler.host_sizes
    others, needed, room = sorted(sizes, key=sizes.__getitem__, reverse=True), 0, 0
    while room < width:
        room, needed = room + sizes[others[needed]], needed + 1
    ranks, room = list[int](), 0
    for host in sorted(idle, key=lambda host: (-len(idle[host]), -sizes[host], host)):
        rest = [other for other in others if other != host]
        if needed and room + sizes[host] + sum(sizes[h] for h in rest[: needed - 1]) >= width:
            ranks += sorted(idle[host])
            others, needed, room = rest, needed - 1, room + sizes[host]
    return ranks[:width]
