"""The communicators of jobs. Importing this module initialises MPI."""

from collections.abc import Sequence

from mpi4py import MPI

# Open MPI makes a communicator with ordinary messages, so this differs from the transport's tags.
_TAG = 3


def communicator_of_one() -> MPI.Intracomm:
    comm = MPI.COMM_SELF.Dup()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    return comm


def communicator_of(parent: MPI.Intracomm, ranks: Sequence[int]) -> MPI.Intracomm:
    everyone = parent.group
    group = everyone.Incl(ranks)
    try:
        return parent.Create_group(group, _TAG)
    finally:
        group.Free()
        everyone.Free()


def communicator_by_merging(parent: MPI.Intracomm, ranks: Sequence[int]) -> MPI.Intracomm:
    """For ULFM, where `Create_group` fails once any rank of the parent has died.

    Neighbouring halves join up, which needs only messages between their first ranks.
    """
    comm, position, size = communicator_of_one(), ranks.index(parent.rank), 1
    while size < len(ranks):
        other_first = (position // size ^ 1) * size
        if other_first < len(ranks):
            bridge = comm.Create_intercomm(0, parent, ranks[other_first], _TAG)
            half, comm = comm, bridge.Merge(high=other_first < position)
            bridge.Free()
            half.Free()
        size *= 2
    return comm
