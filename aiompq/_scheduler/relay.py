"""Plans how a large shared value reaches the workers: once a host, along a doubling tree.

Only ranks that are held for the value take part, so a busy worker holds up nobody. One rank of a
host receives the value and publishes it for the others. Then it passes it on to other hosts for as
long as some wait, so the sources double each round and the boss sends O(log hosts) copies.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass

from .._protocol.messages import BOSS, SegmentAddress


@dataclass(slots=True)
class Copy:
    source: int
    target: int
    publish: bool


@dataclass(slots=True)
class Attach:
    rank: int
    address: SegmentAddress


@dataclass(slots=True)
class Release:
    rank: int


# It is a host, or a rank that needs a copy of its own.
_Group = str | int


@dataclass(slots=True)
class _Transfer:
    source: int
    group: _Group
    mates: list[int]  # These ranks of the target's host wait for its copy.


class Relay:
    def __init__(self, hosts: Mapping[int, str], on_boss: SegmentAddress | None) -> None:
        """`hosts` is empty if the value is too small to be worth mapping."""
        self._hosts = hosts
        self._published: dict[_Group, SegmentAddress] = {hosts[BOSS]: on_boss} if on_boss else {}
        self._waiting: OrderedDict[_Group, list[int]] = OrderedDict()
        self._transfers: dict[int, _Transfer] = {}  # They are by their target.
        self._transfer_to: dict[_Group, _Transfer] = {}
        self._sources = [BOSS]

    @property
    def settled(self) -> bool:
        return not (self._waiting or self._transfers)

    def is_copying_for(self, rank: int) -> bool:
        """Whether this rank waits for a copy between two workers, which the boss cannot watch."""
        return any(
            transfer.source != BOSS and (rank == target or rank in transfer.mates)
            for target, transfer in self._transfers.items()
        )

    def want(self, rank: int, private: bool = False) -> None:
        group = rank if private else self._hosts.get(rank, rank)
        if group in self._transfer_to:
            self._transfer_to[group].mates.append(rank)
        else:
            self._waiting.setdefault(group, []).append(rank)

    def received(self, rank: int, address: SegmentAddress | None) -> None:
        if rank in self._transfers:
            transfer = self._end_transfer(rank)
            self._sources += transfer.source, rank
            if address is not None:
                self._published[transfer.group] = address
            for mate in transfer.mates:
                self.want(mate, private=address is None)

    def lose(self, rank: int) -> None:
        for target, transfer in list(self._transfers.items()):
            if rank in (transfer.source, target):
                self._end_transfer(target)
                self._waiting[transfer.group] = [target, *transfer.mates]
                if transfer.source != rank:
                    self._sources.append(transfer.source)
        mates = [transfer.mates for transfer in self._transfers.values()]
        for ranks in (*self._waiting.values(), *mates, self._sources):
            if rank in ranks:
                ranks.remove(rank)

    def plan(self) -> list[Copy | Attach | Release]:
        plan: list[Copy | Attach | Release] = []
        for group, ranks in list(self._waiting.items()):
            if group in self._published or not ranks:
                plan += [Attach(rank, self._published[group]) for rank in self._waiting.pop(group)]
        self._sources.sort()  # So the boss is chosen last.
        while self._waiting and self._sources:
            group, (target, *mates) = self._waiting.popitem(last=False)
            transfer = _Transfer(self._sources.pop(), group, mates)
            self._transfers[target] = transfer
            self._transfer_to[group] = transfer
            plan.append(Copy(transfer.source, target, publish=isinstance(group, str)))
        plan += [Release(rank) for rank in self._sources if rank != BOSS]
        self._sources = [rank for rank in self._sources if rank == BOSS]
        return plan

    def _end_transfer(self, target: int) -> _Transfer:
        transfer = self._transfers.pop(target)
        del self._transfer_to[transfer.group]
        return transfer
