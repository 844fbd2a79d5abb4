"""What the boss and the workers need from a transport, and how they wait on one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from .._system import system
from .._system.doorbell import Doorbell

_SPIN_SECONDS = 200e-6
_LONGEST_PAUSE = 7e-3
# A transfer that has not moved for this long is waiting for a rank that is busy.
_STALLED_TRANSFER = 20e-3


class Frame(NamedTuple):
    peer: int  # It is the sender of a frame that has been received, unless a relay says otherwise.
    body: bytes | memoryview
    buffers: Sequence[Any]  # They travel out of band.


class Traffic(NamedTuple):
    """What one rank has done with a communicator."""

    collectives: int  # It is equal for ranks that have made the same series of them.
    unreceived: int  # It is the number of its sends, less that of its receives.
    has_just_met: bool  # Its last call was one that waits for every rank, such as `allreduce`.


class Communicators(ABC):
    """Makes and frees those of jobs, which nothing else in the library looks into."""

    @abstractmethod
    def make(
        self,
        ranks: Sequence[int],
        check_regrouping: Callable[[], None],
        is_interrupted: Callable[[], bool],
    ) -> Any:
        """A new MPI communicator of these ranks, which must all call this.

        Under ULFM, it first waits for a regrouping that is under way, and the check may raise
        meanwhile. It then waits for the other ranks, and fails if any rank dies, if another
        regrouping begins, or if the job is interrupted. After a failure they must regroup.
        """

    @abstractmethod
    def make_revocable(self, comm: Any) -> None:
        """Under ULFM, all its ranks call this next, so that `revoke` reaches every collective."""

    @abstractmethod
    def connect(self, comm: Any, check: Callable[[], None]) -> Transport:
        """A transport between its ranks, which must all call this.

        They may never all arrive, so `check` is called meanwhile, and may raise.
        """

    @abstractmethod
    def revoke(self, comm: Any) -> None:
        """Under ULFM: end the collectives of all its ranks, now and later, with an error."""

    @abstractmethod
    def free(self, comm: Any) -> None:
        """No message may be on its way there any more."""

    @abstractmethod
    def traffic(self, comm: Any) -> Traffic | None:
        """It is known only without ULFM, and if nothing has used the communicator unseen."""

    @abstractmethod
    def have_run_out(self, error: BaseException, unfreed: int) -> bool:
        """Whether MPI has raised this because the `unfreed` ones leave no room for another."""

    @abstractmethod
    def follows_from_a_failure(self, error: BaseException) -> bool:
        """Whether MPI has raised this because another rank has died, or has revoked."""

    @abstractmethod
    def regroup(self) -> None:
        """Under ULFM, `make` fails after any death, until every living rank has called this."""

    @abstractmethod
    def close(self) -> None: ...


class Transport(ABC):
    """Ordered frames between ranks. No call blocks but `wait`. One thread at a time may call."""

    communicators: Communicators  # There are any only where the workers are ranks.
    any_thread = True  # Threads other than the main one may call.
    multithreaded = True  # A job may use MPI meanwhile.
    fault_tolerant = False  # The survivors go on when a rank dies.
    doorbell: Doorbell | None = None  # An event loop can wait on it for the next frame.

    def __init__(self, rank: int, size: int) -> None:
        self.rank = rank
        self.size = size
        # These ranks have been found dead, for the owner to pop. Nothing more arrives from them.
        self.newly_lost: list[int] = []
        self.ranks_per_core = 1.0
        self._crowded = False

    @abstractmethod
    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
        """Start sending. The buffers must not change while `is_sending` is true."""

    @abstractmethod
    def receive(self) -> Frame | None:
        """Advance the transfers under way, and return a frame if one is complete."""

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Give up the processor for at most this long, or only briefly for 0."""

    @abstractmethod
    def abort(self, status: int) -> NoReturn:
        """End every rank at once."""

    def abort_at_exit(self) -> None:
        """Have this process end every rank when it exits, and not wait for them."""
        raise NotImplementedError

    def note_unread_frames(self) -> None:  # noqa: B027
        """Frames may come after `close`, and no later transport must take them for its own."""

    @abstractmethod
    def close(self) -> None:
        """Cancel what is pending and free what is held."""

    def is_sending(self, rank: int | None = None) -> bool:
        """Whether a send to this rank, or to any, has yet to complete."""
        return False

    def needs_polling_to_send(self, rank: int) -> bool:
        """Whether something for this rank is large, or has not been handed to the network yet."""
        return False

    def last_moved(self) -> float | None:
        """When a large transfer last advanced, by the clock. None if there is none."""
        return None

    def last_moved_with(self, rank: int) -> float:
        """When a transfer under way to or from this rank last advanced. 0 if there is none."""
        return 0

    def set_cores(self, cores: float) -> None:
        """With less than a core of its own, each poll takes time from a rank that has work."""
        self.ranks_per_core = 1 / cores
        self._crowded = cores < 0.999

    def wait_until(
        self, done: Callable[[], object], read: Callable[[], bool], rest: Callable[[float], None]
    ) -> None:
        """`read` handles a frame, if there is one. `rest` is told the time before each sleep."""
        last_traffic = system.clock.now()
        while not done():
            if read():
                last_traffic = system.clock.now()
                continue
            now = system.clock.now()
            if pause := self.pause(now, last_traffic):
                # The first poll after a sleep may only have moved a message along.
                if read():
                    last_traffic = now
                    continue
                rest(now)
            if not done():
                self.wait(pause)

    def pause(self, now: float, last_traffic: float) -> float:
        """How long to leave the transport alone: 0 while traffic flows, more as it goes quiet."""
        moved = self.last_moved()
        if moved is not None:
            # MPI moves a large message only while both ends poll.
            return 0 if now - moved < _STALLED_TRANSFER else 1e-3
        quiet = now - last_traffic
        if self._crowded:
            return 0 if quiet < _SPIN_SECONDS / 4 else min(max(quiet, 250e-6), _LONGEST_PAUSE)
        return 0 if quiet < _SPIN_SECONDS else min(quiet / 8, _LONGEST_PAUSE)
