"""A worker's copies of shared values, and its part in passing them on."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from .._protocol import messages as m
from .._protocol.payload import Bulk, Payload, load
from .._shared import Cell
from .._system import system
from .._system.segments import MAPPED_BYTES, Segment
from .core.feature import Handlers, WorkerFeature
from .core.runner import Runner


class _Copy(Cell):
    def __init__(self, payload: Payload, segment: Segment | None = None) -> None:
        self.payload: Payload | None = payload
        self.segment = segment
        self._loaded: list[Any] = []

    def read(self) -> Any:
        if not self._loaded:
            if self.payload is None:
                return super().read()
            self._loaded.append(load(_read_only(self.payload), "a shared", "value"))
        return self._loaded[0]

    def drop(self) -> None:
        self.payload = None
        self.segment = None
        self._loaded = []


class ShareCopies(WorkerFeature):
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._link = runner.link
        self._copies: dict[m.ShareKey, _Copy] = {}
        self._aliases: dict[m.ShareKey, m.ShareKey] = {}
        self._dropped: set[m.ShareKey] = set()
        # No job starts while a value is awaited, so those who need this worker never wait long.
        self.awaited: set[m.ShareKey] = set()
        self._has_a_boss = False

    def handlers(self) -> Handlers:
        return {
            m.ShareComing: lambda message: self.awaited.add(message.key),
            m.ShareData: self._on_data,
            m.ShareAt: self._on_address,
            m.ShareForward: self._on_forward,
            m.ShareGo: self._on_go,
            m.ShareDrop: lambda message: self._drop(message.key),
        }

    def fetch(self, key: m.ShareKey) -> Cell:
        """It is called as a job's handle is unpickled."""
        return self._copies.get(key) or self._runner.enter(self._fetch, key)

    def payload_of(self, key: m.ShareKey) -> Payload | None:
        """Unlike `fetch`, it works on any thread, as a sub-supervisor's boss may need."""
        with self._link.lock:
            cell = self._fetch(key)
        return cell.payload if isinstance(cell, _Copy) else None

    def opened(self, settings: m.Open) -> None:
        self._has_a_boss = True

    def closing(self) -> None:
        self._has_a_boss = False
        # Another worker's copy of these may still be on its way.
        self._dropped |= self.awaited
        self.awaited.clear()
        self._aliases.clear()
        while self._copies:
            self._copies.popitem()[1].drop()

    def _fetch(self, key: m.ShareKey) -> Cell:
        if self._aliases.get(key, key) not in self._copies and self._has_a_boss:
            self._want(key, private=False)
            self._link.wait_until(lambda: not self.awaited)
            if key in self._aliases and self._aliases[key] not in self._copies:
                return self._fetch(self._aliases[key])
        return self._copies.get(self._aliases.get(key, key)) or Cell()

    def _want(self, key: m.ShareKey, private: bool) -> None:
        self.awaited.add(key)
        self._dropped.discard(key)
        self._link.send(m.BOSS, [m.ShareWanted(key, private)])

    def _on_data(self, message: m.ShareData) -> None:
        key = message.key
        payload = message.payload
        if isinstance(payload, bytes):
            self._copies[key] = _Copy(payload)
        # Another worker's copy can arrive before the boss's `ShareComing`, or after `ShareDrop`.
        elif key not in self._dropped:
            segment = None
            if message.publish and key not in self._copies:
                with suppress(OSError):
                    segment = system.segments.create(payload.parts)
                    payload = Bulk(segment.parts)
            segment = self._copies.setdefault(key, _Copy(payload, segment)).segment
            address = m.SegmentAddress(*segment.address) if segment else None
            self._link.send(m.BOSS, [m.ShareReceived(key, address)])

    def _on_address(self, message: m.ShareAt) -> None:
        at = message.address
        try:
            parts = system.segments.attach(at.pid, at.fd, at.inode, at.sizes)
        except OSError:
            self._want(message.key, private=True)
        else:
            self._copies[message.key] = _Copy(Bulk(parts))
            self.awaited.discard(message.key)

    def _on_forward(self, message: m.ShareForward) -> None:
        copy = self._copies[message.key]
        payload = Bulk(copy.segment.sendable_parts) if copy.segment else copy.payload
        assert payload is not None
        self._link.send(message.rank, [m.ShareData(message.key, payload, message.publish)])

    def _on_go(self, message: m.ShareGo) -> None:
        self.awaited.discard(message.key)
        if message.same_as is None:
            return
        # The value has been released, but another worker's copy of it may have been on its way.
        self._drop(message.key)
        if message.same_as != message.key:
            self._aliases[message.key] = message.same_as

    def _drop(self, key: m.ShareKey) -> None:
        self.awaited.discard(key)
        self._dropped.add(key)
        if copy := self._copies.pop(key, None):
            copy.drop()


def _read_only(payload: Payload) -> Payload:
    """A private copy of a large value behaves like the mapped one that it stands in for."""
    if isinstance(payload, Bulk) and len(payload) >= MAPPED_BYTES:
        return Bulk(tuple(memoryview(part).toreadonly() for part in payload.parts))
    return payload
