"""The MPI transport. Importing this module initialises MPI.

A poll costs the same for any number of ranks: it asks one listener for a head from anyone and, of
the transfers under way, advances one inbound and a few outbound, in turn.
"""

from __future__ import annotations

import os
import re
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn, cast

import psutil
from mpi4py import MPI
from mpi4py.run import set_abort_status

from .._errors import DamagedFrame
from .._system import system
from .base import Frame, Transport
from .buffers import BufferPool
from .communicators import MpiCommunicators
from .framing import INLINE_BYTES, Piece, pack_inline, pack_parts, unpack_head
from .listeners import listener_for
from .transfers import HEAD_TAG, Inbound, Outbound

_OUTBOUND_PER_POLL = 16
# When a launcher ends a run, it drops the output that it has not passed on yet.
_SECONDS_FOR_OUTPUT = 0.3
_OPEN_MPI_DAEMON = re.compile(r"prte(d|run)?")

_DEATH_ERRORS = (MPI.ERR_PROC_FAILED, MPI.ERR_PROC_FAILED_PENDING)

# MPI may still touch the buffer of a request that never completed, so none is ever freed.
_abandoned: list[MPI.Request] = []


class MpiTransport(Transport):
    def __init__(
        self, parent: MPI.Intracomm, fault_tolerant: bool, check: Callable[[], None] | None = None
    ) -> None:
        """`check` is for ranks that may never all arrive: it is called meanwhile, and may raise."""
        self.multithreaded = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self.fault_tolerant = fault_tolerant
        self.any_thread = MPI.Query_thread() >= MPI.THREAD_SERIALIZED
        self._comm = self._duplicate(parent, check)
        self._comm.Set_errhandler(MPI.ERRORS_RETURN)
        super().__init__(self._comm.rank, self._comm.size)
        self.communicators = MpiCommunicators(self._comm, fault_tolerant, MpiTransport)
        self._dead: set[int] = set()
        self._outbound: OrderedDict[int, Outbound] = OrderedDict()
        self._inbound: OrderedDict[int, Inbound] = OrderedDict()
        self._large_outbound: set[int] = set()
        self._pieces: dict[int, list[bytes]] = {}
        self._moved = 0.0
        self._may_leave_frames = False
        self._pool = BufferPool()
        self._listener = listener_for(self._comm)

    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
        if rank in self._dead:
            return
        try:
            if buffers or len(body) > INLINE_BYTES:
                self._queue_for(rank).add(*pack_parts(body, buffers))
                self._large_outbound.add(rank)
                self._moved = system.clock.now()
                self._advance_outbound(rank)
                return
            for head in pack_inline(body):
                if rank in self._outbound:
                    self._outbound[rank].add(head, [])
                    self._advance_outbound(rank)
                elif not (request := self._comm.Isend((head, MPI.BYTE), rank, HEAD_TAG)).Test():
                    self._queue_for(rank).requests.append(request)
        except MPI.Exception as error:
            self._recover(error, rank)

    def receive(self) -> Frame | None:
        if (self._outbound or self._inbound) and (frame := self._advance()):
            return frame
        listener = self._listener
        while True:
            try:
                if not listener.poll():
                    return None
            except MPI.Exception as error:
                self._recover(error, None)
                if not listener.restart():
                    return None
            sender = listener.status.source
            head = unpack_head(sender, listener.head[: listener.status.Get_count()])
            if not isinstance(head, Piece):
                break
            self._pieces.setdefault(sender, []).append(head.data)
            self._moved = system.clock.now()
        if sender in self._pieces and isinstance(head, bytes):
            head = b"".join([*self._pieces.pop(sender), head])
        if sender in self._dead:
            return None
        if sender not in self._inbound:
            if isinstance(head, bytes):
                return Frame(sender, head, ())
            self._inbound[sender] = Inbound(self._comm, sender, self._pool)
        self._inbound[sender].heads.append(head)
        self._moved = system.clock.now()
        return None

    def wait(self, seconds: float) -> None:
        if seconds:
            system.clock.sleep(seconds)
        elif self._crowded and self.last_moved() is not None:
            # Only for the other end of a transfer: Linux makes a process that yields wait long.
            os.sched_yield()

    def is_sending(self, rank: int | None = None) -> bool:
        return bool(self._outbound) if rank is None else rank in self._outbound

    def needs_polling_to_send(self, rank: int) -> bool:
        queue = self._outbound.get(rank)
        return queue is not None and (rank in self._large_outbound or bool(queue.waiting))

    def last_moved(self) -> float | None:
        return self._moved if self._inbound or self._large_outbound else None

    def last_moved_with(self, rank: int) -> float:
        queues = self._inbound.get(rank), self._outbound.get(rank)
        return max((queue.moved for queue in queues if queue is not None), default=0)

    def pause(self, now: float, last_traffic: float) -> float:
        pause = super().pause(now, max(last_traffic, self._moved))
        # MPICH has room for 64 unread messages on a host, and sends more only when polled.
        return min(pause, 1e-3) if self._outbound else pause

    def abort(self, status: int) -> NoReturn:
        system.clock.sleep(_SECONDS_FOR_OUTPUT)
        if self.fault_tolerant:
            # Under ULFM, MPI_Abort ends this rank alone and leaves mpiexec hanging. A kill is
            # reported to the other ranks, which then end by themselves.
            system.process.kill(system.process.pid())
        MPI.COMM_WORLD.Abort(status)
        # MPICH's abort returns before the launcher acts.
        system.process.exit_at_once(status)

    def abort_at_exit(self) -> None:
        if self.fault_tolerant:
            system.process.at_exit(_end_the_launch)
        else:
            set_abort_status(1)

    def note_unread_frames(self) -> None:
        self._may_leave_frames = True

    def close(self) -> None:
        if self._outbound or self._inbound:
            self.note_unread_frames()
        for rank in {*self._outbound, *self._inbound}:
            self._abandon(rank)
        request = self._listener.request
        with suppress(MPI.Exception):
            if request:
                request.Cancel()
            if not request.Test():
                _abandoned.append(request)
        # MPI would deliver late frames to the next communicator that takes this one's place, and
        # a regrouping may be waiting for the rank that has not read them.
        if not self._may_leave_frames:
            self.communicators.close()
            self._comm.Free()

    def _duplicate(self, parent: MPI.Intracomm, check: Callable[[], None] | None) -> MPI.Intracomm:
        if self.fault_tolerant and check is None:
            # This leaves out the dead of earlier runs.
            return cast(MPI.Intracomm, parent.Shrink())
        # Dup would spin until the last rank arrives, and take its processor from it.
        comm, request = parent.Idup()
        began = system.clock.now()
        while not any(request.Test() for _ in range(8)):
            if check is not None:
                check()
            system.clock.sleep(min((system.clock.now() - began) / 16, 5e-3))
        return comm

    def _queue_for(self, rank: int) -> Outbound:
        if rank not in self._outbound:
            self._outbound[rank] = Outbound(self._comm, rank)
        return self._outbound[rank]

    def _advance(self) -> Frame | None:
        rank = None
        try:
            for _ in range(min(len(self._outbound), _OUTBOUND_PER_POLL)):
                rank = next(iter(self._outbound))
                self._advance_outbound(rank)
            if self._inbound:
                rank = next(iter(self._inbound))
                return self._advance_inbound(rank)
        except MPI.Exception as error:
            self._recover(error, rank)
        return None

    def _advance_outbound(self, rank: int) -> None:
        queue = self._outbound[rank]
        if queue.advance():
            self._moved = queue.moved = system.clock.now()
        if queue:
            self._outbound.move_to_end(rank)
        else:
            del self._outbound[rank]
            self._large_outbound.discard(rank)

    def _advance_inbound(self, rank: int) -> Frame | None:
        queue = self._inbound[rank]
        step = queue.advance()
        if step:
            self._moved = queue.moved = system.clock.now()
        if queue.heads:
            self._inbound.move_to_end(rank)
        else:
            self._inbound.pop(rank).close()
        return None if isinstance(step, bool) else step

    def _recover(self, error: MPI.Exception, peer: int | None) -> None:
        """Take note of dead ranks. `peer` is None if the listener raised."""
        if error.error_class == MPI.ERR_TRUNCATE:
            sender = self._listener.status.source if peer is None else peer
            raise DamagedFrame(sender, "it is longer than announced") from error
        if error.error_class not in _DEATH_ERRORS:
            raise error
        self._comm.Ack_failed()
        failed = self._comm.Get_failed()
        everyone = self._comm.group
        ranks = failed.Translate_ranks(None, everyone)
        failed.Free()
        everyone.Free()
        for rank in ranks if peer is None else [*ranks, peer]:
            self._declare_dead(rank)

    def _declare_dead(self, rank: int) -> None:
        if rank not in self._dead:
            self._dead.add(rank)
            self.newly_lost.append(rank)
            self._abandon(rank)

    def _abandon(self, rank: int) -> None:
        self._large_outbound.discard(rank)
        for queue in (self._outbound.pop(rank, None), self._inbound.pop(rank, None)):
            if queue is not None:
                _abandoned.extend(queue.requests)


def _end_the_launch() -> None:
    """Under ULFM no call of MPI ends the other ranks, but Open MPI's own daemon does so."""
    system.output.flush()
    system.clock.sleep(_SECONDS_FOR_OUTPUT)
    for ancestor in psutil.Process().parents():
        with suppress(psutil.Error):
            if _OPEN_MPI_DAEMON.fullmatch(ancestor.name()):
                ancestor.terminate()
                return
