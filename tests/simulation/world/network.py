"""A network that keeps the promises of `Transport`, and no more than MPI does.

Frames between two ranks keep their order, and those of different senders overtake each other. A
large frame moves only while both ends poll, and its buffers are read only then.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from aiompq._system import system
from aiompq._transport.base import Frame, Transport
from aiompq._transport.framing import INLINE_BYTES

from .kernel import never

_SHORTEST_PAUSE = 500e-6
_LONGEST_PAUSE_OF_A_BOSS = 10e-3
_LONGEST_PAUSE_OF_A_WORKER = 20e-3
_SECONDS_TO_YIELD = 1e-3
_LONGEST_NOTICE_OF_A_DEATH = 20e-3


@dataclass(frozen=True)
class Mpi:
    """The library, and the wires under it."""

    fault_tolerant: bool
    any_thread: bool
    longest_delay: float
    waits_for_the_reader: bool  # Open MPI completes even a small send only once it has been read.


class _Stage(Enum):
    OFFERED = auto()  # The receiver has yet to ask for the bytes of this large frame.
    WANTED = auto()
    READY = auto()
    TAKEN = auto()


@dataclass(eq=False)
class _Parcel:
    target: int
    body: bytes
    buffers: list
    is_large: bool
    stage: _Stage
    moved: float
    slow_until: float = 0  # Until then its bytes keep coming.


class Endpoint(Transport):
    def __init__(self, kernel, mpi, rank, ends, size, abort):
        super().__init__(rank, size)
        self.fault_tolerant = mpi.fault_tolerant
        self.any_thread = self.multithreaded = mpi.any_thread
        self.aborts_at_exit = False
        self.has_received = False
        self.slow_down = None  # It gives the seconds that the next large frame for this rank takes.
        self.closed = False
        self._kernel = kernel
        self._mpi = mpi
        self._ends = ends
        self._abort = abort
        self._caller = None
        self._dead = set()
        self._unnoticed_deaths = []
        self._inbox = {}  # It has the parcels that have arrived, by their sender.
        self._unfinished = []  # These are the sends that have not completed.
        self._large_inbound = {}
        self._last_arrival = defaultdict(float)
        self._moved = 0.0
        self._may_leave_frames = False

    @classmethod
    def connect(cls, kernel, mpi, size, abort):
        ends = []
        ends.extend(cls(kernel, mpi, rank, ends, size, abort) for rank in range(size))
        return ends

    def belongs_to(self, process):
        if self.fault_tolerant:
            process.at_death.append(self._announce_death)

    def send(self, rank, body, buffers):
        now = self._enter()
        if rank in self._dead:
            return
        kernel = self._kernel
        is_large = bool(buffers) or len(body) > INLINE_BYTES
        stage = _Stage.OFFERED if is_large else _Stage.READY
        parcel = _Parcel(rank, body, list(buffers), is_large, stage, now)
        if is_large:
            self._moved = now
        if is_large or self._mpi.waits_for_the_reader:
            self._unfinished.append(parcel)
        delay = self._mpi.longest_delay * kernel.rng.random() ** 3
        arrival = self._last_arrival[rank] = max(kernel.now + delay, self._last_arrival[rank])
        kernel.at(arrival, partial(self._ends[rank]._arrive, self.rank, parcel))

    def receive(self):
        now = self._enter()
        while self._unnoticed_deaths:
            self._notice_death(self._unnoticed_deaths.pop(0))
        if self._unfinished:
            self._advance_sends(now)
        for sender in list(self._inbox):
            parcels = self._inbox.pop(sender)
            frame = self._advance_receipt(sender, parcels, now)
            if parcels:
                self._inbox[sender] = parcels  # The other senders come first next time.
            if frame is not None:
                return frame
        return None

    def wait(self, seconds):
        self._kernel.call()
        if seconds:
            self._kernel.wait(never, timeout=seconds)
        elif self.last_moved() is not None:
            self._kernel.wait_in_c(never, timeout=_SECONDS_TO_YIELD)

    def pause(self, now, last_traffic):
        """It backs off faster than on MPI, because a simulation pays for every idle poll."""
        if self.last_moved() is not None:
            return super().pause(now, last_traffic)
        longest = _LONGEST_PAUSE_OF_A_WORKER if self.rank else _LONGEST_PAUSE_OF_A_BOSS
        return min(max(now - last_traffic, _SHORTEST_PAUSE), longest)

    def is_sending(self, rank=None):
        return any(rank in (None, parcel.target) for parcel in self._unfinished)

    def needs_polling_to_send(self, rank):
        return any(parcel.is_large and parcel.target == rank for parcel in self._unfinished)

    def last_moved(self):
        is_moving = self._large_inbound or any(parcel.is_large for parcel in self._unfinished)
        return self._moved if is_moving else None

    def last_moved_with(self, rank):
        times = [parcel.moved for parcel in self._unfinished if parcel.target == rank]
        return max([*times, self._large_inbound.get(rank, 0)])

    def abort(self, status):
        self._abort(status)

    def abort_at_exit(self):
        self.aborts_at_exit = True

    def note_unread_frames(self):
        self._may_leave_frames = True

    def close(self):
        self._enter()
        self.closed = True
        if not self._may_leave_frames:
            self.communicators.close()

    def _enter(self):
        """Check that this thread may call MPI now. Returns the time on its host."""
        kernel = self._kernel
        thread = kernel.current
        if self.closed:
            kernel.fail("misuse of MPI", "a transport is used after it has been closed")
        if self._caller is not None or not (self.any_thread or thread.is_main):
            kernel.fail("misuse of MPI", f"{thread.name} calls MPI, and may not at this moment")
        self._caller = thread
        try:
            return system.clock.now()
        finally:
            self._caller = None

    def _arrive(self, sender, parcel):
        if sender not in self._dead:
            self._inbox.setdefault(sender, deque()).append(parcel)

    def _advance_sends(self, now):
        for parcel in list(self._unfinished):
            if parcel.stage is _Stage.WANTED:
                parcel.buffers = [bytearray(buffer) for buffer in parcel.buffers]
                parcel.stage = _Stage.READY
                self._moved = now
                self._unfinished.remove(parcel)
            elif parcel.stage is _Stage.TAKEN or self._is_read_by_mpi_alone(parcel):
                self._unfinished.remove(parcel)

    def _is_read_by_mpi_alone(self, parcel):
        """A rank that has closed its transport still takes small messages, as MPI finalizes."""
        return self._ends[parcel.target].closed and not parcel.is_large

    def _advance_receipt(self, sender, parcels, now):
        parcel = parcels[0]
        if parcel.stage is _Stage.OFFERED:
            parcel.stage = _Stage.WANTED
            self._moved = self._large_inbound[sender] = now
            if self.slow_down is not None:
                parcel.slow_until = self._kernel.now + self.slow_down()
                self.slow_down = None
        if self._kernel.now < parcel.slow_until:
            self._moved = self._large_inbound[sender] = now
            return None
        if parcel.stage is not _Stage.READY:
            return None
        parcel.stage = _Stage.TAKEN
        self._large_inbound.pop(sender, None)
        parcels.popleft()
        self.has_received = True
        return Frame(sender, parcel.body, parcel.buffers)

    def _announce_death(self):
        """What the dead rank had sent may still be read, or be lost from some point on."""
        kernel = self._kernel
        for end in self._ends if not self.closed else ():
            delay = _LONGEST_NOTICE_OF_A_DEATH * kernel.rng.random() ** 2
            kernel.at(kernel.now + delay, partial(end._unnoticed_deaths.append, self.rank))

    def _notice_death(self, rank):
        self._dead.add(rank)
        self.newly_lost.append(rank)
        self._inbox.pop(rank, None)
        self._large_inbound.pop(rank, None)
        self._unfinished = [parcel for parcel in self._unfinished if parcel.target != rank]
