"""The communicators of jobs. Importing this module initialises MPI."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import cast

from mpi4py import MPI

from .._system import system
from .base import Communicators, Traffic, Transport
from .counting import CountingComm, noting, traffic_of
from .rendezvous import Rendezvous

Intracomm = MPI.Intracomm

# Open MPI makes a communicator with ordinary messages, so this differs from the transport's tags.
_TAG = 3
_SECONDS_BETWEEN_CHECKS = 0.05
# Open MPI has room for 65,532 communicators, of which a job may take two.
_MANY_JOBS = 30_000
_SECONDARY_ERRORS = MPI.ERR_REVOKED, MPI.ERR_PROC_FAILED, MPI.ERR_PROC_FAILED_PENDING


def communicator_of_one() -> MPI.Intracomm:
    return MPI.COMM_SELF.Dup()


def _communicator_for_reductions(comm: MPI.Intracomm) -> MPI.Intracomm:
    """mpi4py's `allreduce` and its kin wait on a hidden copy, which revoking `comm` does not reach.

    This is a collective. The copy is freed with `comm`.
    """
    copy: MPI.Intracomm = vars(MPI)["_commctx_intra"](comm)[0]
    # Open MPI crashes if the copy is revoked while another rank is still making it.
    comm.Barrier()
    return copy


def free_communicator(comm: MPI.Intracomm) -> None:
    """MPICH would deliver unreceived messages to the next communicator that takes its place."""
    if comm == MPI.COMM_NULL:
        return  # The job has freed it, and Open MPI would end the run for any call on it.
    status = MPI.Status()
    with suppress(MPI.Exception):
        while message := comm.Improbe(status=status) or comm.Improbe(status=status):
            message.Recv(bytearray(status.Get_count()))
        comm.Free()


@contextmanager
def _freeing(group: MPI.Group) -> Iterator[MPI.Group]:
    try:
        yield group
    finally:
        group.Free()


class MpiCommunicators(Communicators):
    def __init__(
        self,
        everyone: MPI.Intracomm,
        fault_tolerant: bool,
        make_transport: Callable[[MPI.Intracomm, bool, Callable[[], None]], Transport],
    ) -> None:
        self._everyone = everyone
        self._fault_tolerant = fault_tolerant
        self._make_transport = make_transport
        self._parent = everyone.Dup() if fault_tolerant else everyone
        self._shrinking: threading.Thread | None = None
        # Under ULFM, this is the hidden copy of the running job's communicator.
        self._reductions: MPI.Intracomm | None = None

    def make(
        self,
        ranks: Sequence[int],
        check_regrouping: Callable[[], None],
        is_interrupted: Callable[[], bool],
    ) -> MPI.Intracomm:
        self._reductions = None
        if not self._fault_tolerant:
            with _freeing(self._group_of(ranks)) as group:
                return CountingComm(self._parent.Create_group(group, _TAG))
        shrinking = self._wait_for_regrouping(check_regrouping)
        parent = self._parent

        def should_give_up() -> bool:
            # Ranks that arrive after a later regrouping look for this one on another communicator.
            return is_interrupted() or self._shrinking is not shrinking

        with _freeing(self._group_of(ranks)) as group, _freeing(parent.group) as survivors:
            members = group.Translate_ranks(None, survivors)
            # The regrouping may have left out a rank of whose death the boss had not yet heard.
            are_alive = MPI.UNDEFINED not in members
            if not (are_alive and Rendezvous(parent, members, should_give_up).all_are_ready()):
                raise MPI.Exception(MPI.ERR_PROC_FAILED)
            return parent.Create_group(group, _TAG)

    def _wait_for_regrouping(self, check: Callable[[], None]) -> threading.Thread | None:
        """Returns the thread of the latest one."""
        while (shrinking := self._shrinking) is not None and shrinking.is_alive():
            check()
            shrinking.join(_SECONDS_BETWEEN_CHECKS)
        return shrinking

    def _group_of(self, ranks: Sequence[int]) -> MPI.Group:
        with _freeing(self._everyone.group) as everyone:
            return everyone.Incl(ranks)

    def make_revocable(self, comm: MPI.Intracomm) -> None:
        self._reductions = _communicator_for_reductions(comm)

    def connect(self, comm: MPI.Intracomm, check: Callable[[], None]) -> Transport:
        # The transport's own calls need not be counted, and so slowed down.
        make = partial(self._make_transport, MPI.Intracomm(comm), self._fault_tolerant, check)
        if not isinstance(comm, CountingComm):
            return make()
        transport: Transport = noting(comm, "dup", make)
        return transport

    def revoke(self, comm: MPI.Intracomm) -> None:
        for each in (comm, self._reductions):
            with suppress(Exception):
                # If the job has freed its communicator, the copy has gone with it.
                if comm and each is not None:
                    each.Revoke()

    def free(self, comm: MPI.Intracomm) -> None:
        free_communicator(comm)

    def traffic(self, comm: MPI.Intracomm) -> Traffic | None:
        return traffic_of(comm) if isinstance(comm, CountingComm) else None

    def have_run_out(self, error: BaseException, unfreed: int) -> bool:
        """MPICH says so. Open MPI reports only an internal error."""
        if not (unfreed and isinstance(error, MPI.Exception)):
            return False
        is_internal = error.error_class == MPI.ERR_INTERN
        return "Too many communicators" in str(error) or (is_internal and unfreed > _MANY_JOBS)

    def follows_from_a_failure(self, error: BaseException) -> bool:
        return isinstance(error, MPI.Exception) and error.error_class in _SECONDARY_ERRORS

    def regroup(self) -> None:
        """In a thread, because it waits for every rank, and Open MPI's `Ishrink` fails."""
        earlier = self._shrinking

        def shrink() -> None:
            if earlier is not None:
                earlier.join()
            # If this fails, so does `make`, and the boss tries again.
            with suppress(MPI.Exception):
                self._parent = cast(MPI.Intracomm, self._parent.Shrink())

        self._shrinking = system.threads.start(shrink, "aiompq-regroup")

    def close(self) -> None:
        if self._shrinking is not None:
            self._shrinking.join()
        if self._parent is not self._everyone:
            self._parent.Free()
