"""The boss's side of `share`: it keeps a snapshot of each value and directs the relay."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, TypeVar

import anyio

from .._protocol import messages as m
from .._protocol.digest import fingerprint
from .._protocol.old_digest import old_digest
from .._protocol.payload import Bulk, Payload, dump
from .._scheduler.relay import Attach, Copy, Relay
from .._scheduler.roster import Status
from .._shared import Cell, Shared, boss_cells, live_key, new_key, old_names
from .._system import system
from .._system.segments import MAPPED_BYTES, Segment
from .core.engine import Engine
from .core.feature import Feature, Handlers

T = TypeVar("T")


class _Original(Cell):
    def __init__(self, shares: Shares, key: m.ShareKey, value: object) -> None:
        self.shares = shares
        self._key = key
        self._value = value
        self._is_released = False

    def read(self) -> Any:
        return super().read() if self._is_released else self._value

    def release(self) -> None:
        self.shares.drop(self._key)
        self._value = None
        self._is_released = True


class _Snapshot:
    """A large value as it was when shared, for workers that were busy then."""

    def __init__(self, payload: Bulk, hosts: dict[int, str]) -> None:
        self.segment: Segment | None = None
        mapped = len(payload) >= MAPPED_BYTES
        if mapped:
            with suppress(OSError):
                self.segment = system.segments.create(payload.parts)
        self.payload = Bulk(self.segment.sendable_parts) if self.segment else payload.copy()
        address = m.SegmentAddress(*self.segment.address) if self.segment else None
        self.relay = Relay(hosts if mapped else {}, address)
        self.settled: anyio.Event | None = None


class Shares(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pool = engine.pool
        self._live: dict[m.ShareKey, _Snapshot | None] = {}  # A small value has no snapshot.
        self._small: dict[m.ShareKey, bytes] = {}  # They are kept for a worker that is replaced.
        self._old_digests: dict[bytes, bytes] = {}

    def handlers(self) -> Handlers:
        return {m.ShareWanted: self._on_wanted, m.ShareReceived: self._on_received}

    async def share(self, value: T, name: str | None) -> Shared[T]:
        identity = value if name is None else ("the key of a shared value", name)
        payload = dump(value, "the shared", type(value).__qualname__)
        if isinstance(payload, bytes):
            key = new_key(fingerprint(identity))
            self._live[key] = None
            self._small[key] = payload
            if self._engine.run.is_open:
                self._pool.send_all(m.ShareData(key, payload, publish=False))
        else:
            key, snapshot = await system.loops.in_thread(
                lambda: (new_key(fingerprint(identity)), _Snapshot(payload, self._pool.hosts))
            )
            self._engine.check_usable()
            await self._spread(key, snapshot)
        self._engine.loop.wake_poller()
        boss_cells.get()[key] = _Original(self, key, value)
        return Shared(key)

    def drop(self, key: m.ShareKey) -> None:
        if key in self._live:
            self._engine.check_usable()
            self._forget(key)
            self._pool.send_all(m.ShareDrop(key))
            self._engine.loop.wake_poller()

    def old_digests(self) -> dict[bytes, bytes]:
        """What journal format 1 calls each live value, by its present digest."""
        for key in self._live:
            if key.digest not in self._old_digests and key in boss_cells.get():
                value = boss_cells.get()[key].read()
                self._old_digests[key.digest] = old_digest(value, self._old_digests)
                old_names.get()[self._old_digests[key.digest]] = key.digest
        return self._old_digests

    def is_copying_for(self, rank: int) -> bool:
        """A relay that a close has cut off never ends, so it excuses nobody."""
        if not self._engine.run.is_open:
            return False
        return any(live and live.relay.is_copying_for(rank) for live in self._live.values())

    def worker_lost(self, rank: int) -> None:
        for key, snapshot in self._live.items():
            if snapshot is not None:
                snapshot.relay.lose(rank)
                self._direct(key, snapshot)

    worker_replaced = worker_lost

    def close(self) -> None:
        for key in list(self._live):
            self._forget(key)

    def _forget(self, key: m.ShareKey) -> None:
        cells = boss_cells.get()
        cell = cells.get(key)
        if isinstance(cell, _Original) and cell.shares is self:
            del cells[key]
        self._small.pop(key, None)
        if (snapshot := self._live.pop(key)) and snapshot.settled:
            snapshot.settled.set()

    async def _spread(self, key: m.ShareKey, snapshot: _Snapshot) -> None:
        if not self._engine.run.is_open:
            return  # No job will need it.
        self._live[key] = snapshot
        snapshot.settled = anyio.Event()
        # Another worker's copy could reach a starting one before its process exists, and be lost.
        status = self._pool.roster.status
        idle = sorted(rank for rank in self._engine.scheduler.idle if status(rank) is Status.IDLE)
        self._pool.send_all(m.ShareComing(key), idle)
        for rank in idle:
            snapshot.relay.want(rank)
        self._direct(key, snapshot)
        try:
            while self._engine.run.is_open and not snapshot.settled.is_set():
                with anyio.move_on_after(0.1):
                    await snapshot.settled.wait()
        except BaseException:
            self.drop(key)
            raise
        self._engine.check_usable()

    def _on_wanted(self, rank: int, message: m.ShareWanted) -> None:
        key = message.key
        if key not in self._live:
            self._inherit(key, self._pool.crew.above.shared_payload(key))
        if snapshot := self._live.get(key):
            snapshot.relay.want(rank, message.private)
            self._direct(key, snapshot)
        elif key in self._small:
            self._pool.send(rank, m.ShareData(key, self._small[key], False), m.ShareGo(key, None))
        else:
            self._pool.send(rank, m.ShareGo(key, live_key(key, self._live)))

    def _inherit(self, key: m.ShareKey, payload: Payload | None) -> None:
        """A sub-supervisor passes on what the boss above it has shared."""
        if isinstance(payload, bytes):
            self._live[key] = None
            self._small[key] = payload
        elif payload is not None:
            self._live[key] = _Snapshot(payload, self._pool.hosts)

    def _on_received(self, rank: int, message: m.ShareReceived) -> None:
        if snapshot := self._live.get(message.key):
            snapshot.relay.received(rank, message.address)
            self._direct(message.key, snapshot)

    def _direct(self, key: m.ShareKey, snapshot: _Snapshot) -> None:
        send = self._pool.send
        for step in snapshot.relay.plan():
            if isinstance(step, Attach):
                send(step.rank, m.ShareAt(key, step.address))
            elif not isinstance(step, Copy):
                send(step.rank, m.ShareGo(key, None))
            elif step.source == m.BOSS:
                send(step.target, m.ShareData(key, snapshot.payload, step.publish))
            else:
                send(step.source, m.ShareForward(key, step.target, step.publish))
        self._engine.loop.wake_poller()
        if snapshot.relay.settled and snapshot.settled:
            snapshot.settled.set()
            self._engine.loop.note_woken_task()
