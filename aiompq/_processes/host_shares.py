"""Shared values on a rank that has a child, where either of the two may need one.

The boss knows only the rank. It directs one exchange at a time about each value, from a
`ShareComing` or a `ShareWanted` until the message that lets the worker go on. So the two take
turns: a wish that comes during the other's exchange is sent when that has ended.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from .._protocol import messages as m
from .._system import system


class Party(StrEnum):
    RANK = auto()
    CHILD = auto()


@dataclass(slots=True)
class _Exchange:
    party: Party
    wish: m.ShareWanted | None  # It is None if the boss has begun the exchange.
    next: _Exchange | None = None  # It is the other party's.


class HostShares:
    def __init__(self, send_to_boss: Callable[[m.Message], None]) -> None:
        self._send_to_boss = send_to_boss
        self._exchanges: dict[m.ShareKey, _Exchange] = {}
        self._segment_fds: dict[m.ShareKey, int] = {}
        # The boss forgets an exchange that it has begun before it heard of the child's death.
        self._awaits_a_new_child = False

    def party_for(self, message: m.Message) -> Party | None:
        """Returns None if the message is no part of an exchange."""
        if isinstance(
            message, m.ShareComing | m.ShareData | m.ShareAt | m.ShareForward | m.ShareGo
        ):
            exchange = self._exchanges.get(message.key)
            return Party.CHILD if exchange is None else exchange.party
        return None

    def note_incoming(self, message: m.Message) -> None:
        match message:
            case m.StartProcess():
                self._awaits_a_new_child = False
            case m.ShareComing() if not self._awaits_a_new_child:
                self._exchanges[message.key] = _Exchange(Party.CHILD, wish=None)
            case m.ShareGo() | m.ShareAt():
                self._end_exchange(message.key)
            case m.ShareDrop():
                # Both parties hear of it, and go on.
                self._exchanges.pop(message.key, None)
                if message.key in self._segment_fds:
                    system.segments.let_go(self._segment_fds.pop(message.key))

    def filter_outgoing(self, party: Party, messages: list[m.Message]) -> list[m.Message]:
        """Returns what is to be sent now in place of these."""
        outgoing: list[m.Message] = []
        for message in messages:
            match message:
                case m.ShareWanted():
                    outgoing += self._begin_exchange(party, message)
                case m.ShareReceived() if party is Party.CHILD:
                    outgoing.append(self._take_over_segment(message))
                case m.ProcessDied():
                    self._awaits_a_new_child = True
                    outgoing += [message, *self._forget_the_child()]
                case _:
                    outgoing.append(message)
        return outgoing

    def close(self) -> None:
        self._exchanges.clear()
        while self._segment_fds:
            system.segments.let_go(self._segment_fds.popitem()[1])

    def _begin_exchange(self, party: Party, wish: m.ShareWanted) -> list[m.ShareWanted]:
        under_way = self._exchanges.get(wish.key)
        if under_way is not None and under_way.party is not party:
            under_way.next = _Exchange(party, wish)
            return []
        self._exchanges.setdefault(wish.key, _Exchange(party, wish))
        return [wish]

    def _end_exchange(self, key: m.ShareKey) -> None:
        ended = self._exchanges.pop(key, None)
        if ended is not None and ended.next is not None and ended.next.wish is not None:
            self._exchanges[key] = ended.next
            self._send_to_boss(ended.next.wish)

    def _forget_the_child(self) -> list[m.ShareWanted]:
        """The boss forgets all that this worker has wanted, so the rank has to ask again."""
        exchanges = [*self._exchanges.values(), *(each.next for each in self._exchanges.values())]
        wishes = [
            each.wish for each in exchanges if each and each.party is Party.RANK and each.wish
        ]
        self._exchanges = {wish.key: _Exchange(Party.RANK, wish) for wish in wishes}
        return wishes

    def _take_over_segment(self, message: m.ShareReceived) -> m.ShareReceived:
        """The host's one copy of a shared value has to outlive the child that has made it."""
        address = message.address
        if address is not None and message.key not in self._segment_fds:
            with suppress(OSError):
                fd = system.segments.hold(address.pid, address.fd)
                self._segment_fds[message.key] = fd
                return replace(message, address=replace(address, pid=system.process.pid(), fd=fd))
        return message
