"""A worker rank's transport while its jobs run in a child process.

It passes frames between MPI and the child. The rank's own actor goes on watching for signals and
for the boss's death, and runs wide jobs, which need MPI. So each message that comes has a
recipient, which `Host._recipient` chooses.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from enum import Flag, auto
from typing import NoReturn

from .._protocol import messages as m
from .._protocol.codec import decode, encode, is_read_by_parents
from .._system import system
from .._transport.base import Frame, Transport
from .host_shares import HostShares, Party
from .household import Household
from .process import WorkerProcess

# Spinning would take the core from the child.
_SHORTEST_PAUSE = 1e-3


class _Recipient(Flag):
    RANK = auto()
    CHILD = auto()
    BOTH = RANK | CHILD


_RECIPIENTS: dict[type[m.Message], _Recipient] = {
    m.Kill: _Recipient.RANK,
    m.Members: _Recipient.RANK,
    m.FreeCommunicator: _Recipient.RANK,
    m.Regroup: _Recipient.RANK,
    m.RegroupingBlocked: _Recipient.RANK,
    m.StartProcess: _Recipient.CHILD,
    m.EndProcess: _Recipient.CHILD,
    m.KillProcess: _Recipient.CHILD,
    # The rank hears of these two once the child has answered them.
    m.Close: _Recipient.CHILD,
    m.Stop: _Recipient.CHILD,
    m.Initializers: _Recipient.BOTH,
    m.LogLevels: _Recipient.BOTH,
    m.ShareDrop: _Recipient.BOTH,
    m.SignalHeard: _Recipient.BOTH,
    m.SignalsHandled: _Recipient.BOTH,
}


class Host(Transport):
    def __init__(self, outer: Transport, rank_is_busy: Callable[[], bool]) -> None:
        super().__init__(outer.rank, outer.size)
        self.newly_lost = outer.newly_lost
        self.any_thread = outer.any_thread
        self.multithreaded = outer.multithreaded
        self.fault_tolerant = outer.fault_tolerant
        self.ranks_per_core = outer.ranks_per_core
        self.communicators = outer.communicators
        self._outer = outer
        self._rank_is_busy = rank_is_busy
        self._child = WorkerProcess(self.rank, Household(self.size))
        self._shares = HostShares(lambda message: self._send_out(m.BOSS, [message]))
        self._unanswered_closes: deque[m.Close | m.Stop] = deque()
        self._passed_at = 0.0

    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
        """It is the rank's own actor that sends."""
        if is_read_by_parents(body):
            messages = decode(self.rank, body, buffers)
            self._send_out(rank, self._shares.filter_outgoing(Party.RANK, messages))
        else:
            self._outer.send(rank, body, buffers)

    def receive(self) -> Frame | None:
        """Passes frames on in both directions, until one is for the rank."""
        while frame := self._child.receive():
            self._passed_at = system.clock.now()
            if for_the_rank := self._pass_outwards(frame):
                return for_the_rank
        while frame := self._outer.receive():
            self._passed_at = system.clock.now()
            if for_the_rank := self._pass_inwards(frame):
                return for_the_rank
        return None

    def is_sending(self, rank: int | None = None) -> bool:
        return self._outer.is_sending(rank)

    def needs_polling_to_send(self, rank: int) -> bool:
        return self._outer.needs_polling_to_send(rank)

    def pause(self, now: float, last_traffic: float) -> float:
        pause = self._outer.pause(now, max(last_traffic, self._passed_at))
        return pause if self._outer.last_moved() is not None else max(pause, _SHORTEST_PAUSE)

    def wait(self, seconds: float) -> None:
        if self._child.has_news:
            return
        if seconds and self._child.pipe is not None:
            self._child.pipe.wait(seconds)
        else:
            self._outer.wait(seconds)

    def set_cores(self, cores: float) -> None:
        self._outer.set_cores(cores)

    def abort(self, status: int) -> NoReturn:
        self._outer.abort(status)

    def close(self) -> None:
        self._child.close()

    def _pass_outwards(self, frame: Frame) -> Frame | None:
        if not is_read_by_parents(frame.body):
            buffers = [memoryview(buffer) for buffer in frame.buffers]
            self._outer.send(frame.peer, bytes(frame.body), buffers)
            return None
        outgoing = []
        answered: list[m.Message] = []
        for message in decode(*frame):
            if isinstance(message, m.Closed | m.Bye):
                # The boss has its answer only when the rank has closed too.
                answered += self._take_closes_answered_by(message)
                self._shares.close()
            else:
                outgoing.append(message)
        self._send_out(frame.peer, self._shares.filter_outgoing(Party.CHILD, outgoing))
        return Frame(m.BOSS, *encode(answered)) if answered else None

    def _take_closes_answered_by(self, answer: m.Closed | m.Bye) -> list[m.Close | m.Stop]:
        """One `Bye` also answers a `Close` that was still unanswered."""
        count = len(self._unanswered_closes) if isinstance(answer, m.Bye) else 1
        return [self._unanswered_closes.popleft() for _ in range(count)]

    def _pass_inwards(self, frame: Frame) -> Frame | None:
        if not is_read_by_parents(frame.body):
            if self._rank_is_busy():
                return frame
            self._child.send(frame)
            return None
        for_the_rank: list[m.Message] = []
        for_the_child: list[m.Message] = []
        runs_a_wide_job = self._rank_is_busy()
        messages = decode(*frame)
        for message in messages:
            runs_a_wide_job |= isinstance(message, m.Members)
            recipient = self._recipient(message, runs_a_wide_job)
            self._shares.note_incoming(message)
            if isinstance(message, m.Close | m.Stop):
                self._unanswered_closes.append(message)
            if _Recipient.RANK in recipient:
                for_the_rank.append(message)
            if _Recipient.CHILD in recipient:
                for_the_child.append(message)
        # A frame that need not be divided goes on as it is, because it may be large.
        if len(for_the_child) == len(messages):
            self._child.send(frame)
        else:
            self._child.send_messages(frame.peer, for_the_child)
        if len(for_the_rank) == len(messages):
            return frame
        return Frame(frame.peer, *encode(for_the_rank)) if for_the_rank else None

    def _recipient(self, message: m.Message, runs_a_wide_job: bool) -> _Recipient:
        if type(message) in _RECIPIENTS:
            return _RECIPIENTS[type(message)]
        if party := self._shares.party_for(message):
            return _Recipient.RANK if party is Party.RANK else _Recipient.CHILD
        # All the rest is about the jobs that this worker holds.
        return _Recipient.RANK if runs_a_wide_job else _Recipient.CHILD

    def _send_out(self, rank: int, messages: list[m.Message]) -> None:
        if messages:
            self._outer.send(rank, *encode(messages))
