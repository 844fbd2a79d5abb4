"""Chooses the workers of a wide job."""

from __future__ import annotations

from collections import defaultdict
from itertools import accumulate

from .eligibility import Eligible
from .scheduler import Scheduler


def reserve(scheduler: Scheduler, width: int, eligible: Eligible) -> list[int]:
    """Up to `width` idle ranks, on the fewest hosts that could hold that many.

    Of such hosts it prefers those with the most idle workers. Reserved workers stay idle, so the
    choice only changes for hosts that will be ready sooner.
    """
    idle: defaultdict[str, list[int]] = defaultdict(list)
    for rank, worker in scheduler.idle.items():
        if rank not in eligible.avoided:
            idle[worker.host].append(rank)
    sizes = scheduler.host_sizes.copy()
    sizes.subtract(scheduler.workers[rank].host for rank in eligible.avoided & scheduler.available)
    unchosen = sorted(sizes, key=sizes.__getitem__, reverse=True)
    hosts_needed = _fewest_hosts([sizes[host] for host in unchosen], width)
    ranks: list[int] = []
    room = 0  # The hosts chosen so far have so many workers.
    for host in sorted(idle, key=lambda host: (-len(idle[host]), -sizes[host], host)):
        rest = [other for other in unchosen if other != host]
        room_in_the_rest = sum(sizes[other] for other in rest[: hosts_needed - 1])
        if hosts_needed and room + sizes[host] + room_in_the_rest >= width:
            ranks += sorted(idle[host])
            unchosen = rest
            hosts_needed -= 1
            room += sizes[host]
    return ranks[:width]


def _fewest_hosts(falling_sizes: list[int], width: int) -> int:
    return next(count for count, room in enumerate(accumulate(falling_sizes), 1) if room >= width)
