"""A worker rank's transport while its jobs run in a child process.

It passes frames between MPI and the child. The rank's own actor hears only what concerns the rank,
so it goes on watching for signals and for the boss's death.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pickle import PickleBuffer
from typing import Any, NoReturn

from .._protocol import messages as m
from .._protocol.codec import decode, encode, first_kind
from .._system import system
from .._transport.base import Frame, Transport
from .child import wait_on
from .process import WorkerProcess
from .script import Definitions

_OF_A_SHARE = {m.ShareHold, m.ShareData, m.ShareAt, m.ShareForward, m.ShareGo}
_FOR_BOTH = {m.SignalsHandled, m.SignalHeard, m.LogLevels, m.ShareDrop, m.Initializers}
_SHORTEST_PAUSE = 1e-3  # spinning would take the core from the child


class Host(Transport):
    def __init__(self, outer: Transport, rank_is_busy: Callable[[], bool]) -> None:
        self.rank, self.size, self.newly_lost = outer.rank, outer.size, outer.newly_lost
        self.any_thread, self.fault_tolerant = outer.any_thread, outer.fault_tolerant
        self.multithreaded, self.ranks_per_core = outer.multithreaded, outer.ranks_per_core
        self._outer, self._rank_is_busy = outer, rank_is_busy
        self.communicators = outer.communicators
        self._wanted_by_rank: set[m.ShareKey] = set()
        self._child = WorkerProcess(self.rank, self.size, Definitions())
        self._closing: list[Frame] = []  # for the rank, once the child has answered them
        self._segments: dict[m.ShareKey, int] = {}
        self._passed_at = 0.0

    def send(self, rank: int, body: bytes, buffers: Sequence[PickleBuffer]) -> None:
        if first_kind(body) is m.ShareWanted:
            self._wanted_by_rank.add(_message((rank, body, buffers)).key)
        self._outer.send(rank, body, buffers)

    def receive(self) -> Frame | None:
        while frame := self._child.receive():
            self._passed_at, kind = system.clock.now(), first_kind(frame[1])
            if kind is m.Closed or kind is m.Bye:
                self._release(list(self._segments))
                return self._closing.pop(0)
            if kind is m.ShareWanted:
                self._wanted_by_rank.discard(_message(frame).key)
            body = self._keep_segment(frame) if kind is m.ShareHeld else bytes(frame[1])
            self._outer.send(frame[0], body, [PickleBuffer(buffer) for buffer in frame[2]])
        while frame := self._outer.receive():
            self._passed_at, kind = system.clock.now(), first_kind(frame[1])
            if kind is m.ShareDrop:
                self._release([_message(frame).key])
            if kind is m.Close or kind is m.Stop:
                self._closing.append(frame)
            elif self._is_for_the_rank(kind, frame):
                return frame
            self._child.send(*frame)
            if kind in _FOR_BOTH:
                return frame
        return None

    @property
    def sending(self) -> bool:
        return self._outer.sending

    @property
    def holding_back(self) -> bool:
        return self._outer.holding_back

    def pause(self, now: float, last_traffic: float) -> float:
        pause = self._outer.pause(now, max(last_traffic, self._passed_at))
        return pause if self._outer.last_moved() is not None else max(pause, _SHORTEST_PAUSE)

    def wait(self, seconds: float) -> None:
        if self._child.news:
            return
        if seconds and self._child.pipe is not None:
            wait_on(self._child.pipe, seconds)
        else:
            self._outer.wait(seconds)

    def set_cores(self, cores: float) -> None:
        self._outer.set_cores(cores)

    def abort(self, status: int) -> NoReturn:
        self._outer.abort(status)

    def close(self) -> None:
        self._child.close()

    def _is_for_the_rank(self, kind: type | None, frame: Frame) -> bool:
        """The rank runs wide jobs itself."""
        if kind in _OF_A_SHARE:
            return _message(frame).key in self._wanted_by_rank
        if kind in _FOR_BOTH or kind is m.StartProcess:
            return False
        return kind in (m.Kill, m.Members, m.Regroup) or self._rank_is_busy()

    def _keep_segment(self, frame: Frame) -> bytes:
        """The host's one copy of a shared value has to outlive the child that has made it."""
        held = _message(frame)
        if held.address is not None and held.key not in self._segments:
            with suppress(OSError):
                fd = system.segments.hold(held.address.pid, held.address.fd)
                self._segments[held.key] = fd
                held = replace(held, address=replace(held.address, pid=system.process.pid(), fd=fd))
        return encode([held])[0]

    def _release(self, keys: list[m.ShareKey]) -> None:
        for key in self._segments.keys() & keys:
            system.segments.let_go(self._segments.pop(key))


def _message(frame: Frame) -> Any:
    return decode(*frame)[0]
