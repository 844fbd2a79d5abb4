"""Under ULFM, the ranks of a job agree that all are there before they make its communicator.

Open MPI's `Create_group` refuses a rank that has heard of any death, and nothing frees the ranks
that are already inside it: not that death, and not a revocation. So none may go in unless all will.
They vote twice, and the first rank counts the votes. The first vote waits for the latest to arrive,
and any rank may give up meanwhile. The second takes no longer than its messages do, and that is the
only time in which a death can still part the ranks.

A rendezvous that fails leaves messages behind, so its communicator has to be replaced.
Importing this module initialises MPI.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI

from .._system import system

# It differs from the tag of `Create_group`, whose messages use the same communicator.
_TAG = 4
_YES = b"y"
_NO = b"n"
_LONGEST_SLEEP = 5e-3


class Rendezvous:
    def __init__(
        self, comm: MPI.Intracomm, ranks: Sequence[int], should_give_up: Callable[[], bool]
    ) -> None:
        """`ranks` are numbered as in `comm`."""
        self._comm = comm
        self._first = ranks[0]
        self._others = ranks[1:]
        self._should_give_up = should_give_up

    def all_are_ready(self) -> bool:
        return self._count_the_votes() if self._comm.rank == self._first else self._vote()

    def _count_the_votes(self) -> bool:
        have_arrived = all(self._hear_or_give_up(rank) for rank in self._others)
        self._say(have_arrived, self._others)
        if not have_arrived:
            return False
        are_ready = all(self._hear(rank) for rank in self._others) and not self._knows_of_a_death()
        self._say(are_ready, self._others)
        return are_ready

    def _vote(self) -> bool:
        self._say(True, [self._first])
        is_ready = self._hear_or_give_up(self._first) and not self._knows_of_a_death()
        # A rank that has given up casts this vote too, because the first may come to wait for it.
        self._say(is_ready, [self._first])
        return is_ready and self._hear(self._first)

    def _knows_of_a_death(self) -> bool:
        dead = self._comm.Get_failed()
        count = dead.size
        dead.Free()
        return count > 0

    def _say(self, answer: bool, ranks: Sequence[int]) -> None:
        for rank in ranks:
            with suppress(MPI.Exception):  # That rank has died.
                self._comm.Isend(_YES if answer else _NO, rank, _TAG).Free()

    def _hear(self, rank: int) -> bool:
        """A rank that has died says no."""
        answer = bytearray(_NO)
        with suppress(MPI.Exception):
            self._comm.Recv(answer, rank, _TAG)
        return answer == _YES

    def _hear_or_give_up(self, rank: int) -> bool:
        began = system.clock.now()
        with suppress(MPI.Exception):
            while not self._comm.Iprobe(rank, _TAG):
                if self._should_give_up() or self._knows_of_a_death():
                    return False
                system.clock.sleep(min((system.clock.now() - began) / 16, _LONGEST_SLEEP))
        return self._hear(rank)
