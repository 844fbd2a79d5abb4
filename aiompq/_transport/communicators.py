"""The communicators of jobs. Importing this module initialises MPI."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from mpi4py import MPI

from .base import Communicators

Intracomm = MPI.Intracomm

# Open MPI makes a communicator with ordinary messages, so this differs from the transport's tags.
_TAG = 3


def communicator_of_one() -> MPI.Intracomm:
    return MPI.COMM_SELF.Dup()


def communicator_for_reductions(comm: MPI.Intracomm) -> MPI.Intracomm:
    """mpi4py's `allreduce` and its kin wait on a hidden copy, which revoking `comm` does not reach.

    This is a collective. The copy is freed with `comm`.
    """
    copy: MPI.Intracomm = vars(MPI)["_commctx_intra"](comm)[0]
    comm.Barrier()  # Open MPI crashes if it is revoked while another rank is still making it
    return copy


def discard_unreceived(comm: MPI.Intracomm) -> None:
    """MPICH would deliver these messages to the next communicator that takes this one's place."""
    status = MPI.Status()
    while message := comm.Improbe(status=status) or comm.Improbe(status=status):
        message.Recv(bytearray(status.Get_count()))


class MpiCommunicators(Communicators):
    def __init__(self, everyone: MPI.Intracomm, fault_tolerant: bool) -> None:
        self._everyone = everyone
        self._parent = everyone.Dup() if fault_tolerant else everyone
        self._shrinking: threading.Thread | None = None

    def make(self, ranks: Sequence[int]) -> MPI.Intracomm:
        if self._shrinking is not None:
            self._shrinking.join()
        everyone = self._everyone.group
        group = everyone.Incl(ranks)
        try:
            return self._parent.Create_group(group, _TAG)
        finally:
            group.Free()
            everyone.Free()

    def break_off(self) -> None:
        with suppress(MPI.Exception):
            self._parent.Revoke()

    def regroup(self) -> None:
        """In a thread, because it waits for every rank, and Open MPI's `Ishrink` fails."""
        earlier = self._shrinking

        def shrink() -> None:
            if earlier is not None:
                earlier.join()
            with suppress(MPI.Exception):  # `make` then fails, and the boss tries again
                self._parent = cast(MPI.Intracomm, self._parent.Shrink())

        self._shrinking = threading.Thread(target=shrink, name="aiompq-regroup", daemon=True)
        self._shrinking.start()

    def close(self) -> None:
        if self._shrinking is not None:
            self._shrinking.join()
        if self._parent is not self._everyone:
            self._parent.Free()
