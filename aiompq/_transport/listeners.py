"""Two ways to poll for the next head from any rank, because neither suits every MPI."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress

from mpi4py import MPI

from .framing import HEAD_BYTES
from .transfers import HEAD_TAG


class Listener(ABC):
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self.request = MPI.Request()
        self.head = memoryview(bytearray(HEAD_BYTES))
        self.status = MPI.Status()

    @abstractmethod
    def poll(self) -> bool:
        """Whether a head has arrived. It is then in `head`; `status` has its sender and size."""

    def restart(self) -> bool:
        """End the pending receive after a death. Returns whether it had got a message.

        In Open MPI 5, one that completes after it has reported a death reports that death for ever.
        """
        request = self.request
        status = self.status
        if not request:
            return False
        status.source = MPI.ANY_SOURCE
        status.cancelled = False
        request.Cancel()
        with suppress(MPI.Exception):
            request.Test(status)
        arrived = status.source >= 0 and not status.cancelled
        if request and (arrived or status.cancelled):
            request.Free()
        return arrived


class PostedListener(Listener):
    """Keeps a wildcard receive posted.

    Open MPI needs this: its wildcard probe walks a list of all ranks, and under ULFM it need not
    report a rank that has died.
    """

    def poll(self) -> bool:
        if not self.request:
            # It is posted only now, so as not to delay the answer to the last frame.
            self.request = self._comm.Irecv((self.head, MPI.BYTE), MPI.ANY_SOURCE, HEAD_TAG)
        return self.request.Test(self.status)


class ProbingListener(Listener):
    """Probes, and then receives the message that it has found.

    MPICH and its relatives need this: between hosts, on their default network layer (UCX), a
    wildcard receive that is polled sooner or later stalls for good.
    """

    def poll(self) -> bool:
        if not self.request:
            # A probe looks first and makes progress afterwards, so it misses what it brings in.
            probe = self._comm.Improbe
            message = probe(MPI.ANY_SOURCE, HEAD_TAG) or probe(MPI.ANY_SOURCE, HEAD_TAG)
            if not message:
                return False
            self.request = message.Irecv((self.head, MPI.BYTE))
        return self.request.Test(self.status)


def listener_for(comm: MPI.Intracomm) -> Listener:
    return PostedListener(comm) if MPI.get_vendor()[0] == "Open MPI" else ProbingListener(comm)
