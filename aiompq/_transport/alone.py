"""The communicator of a job with one rank. Importing this module initialises MPI."""

from mpi4py import MPI


def communicator_of_one() -> MPI.Intracomm:
    return MPI.COMM_SELF.Dup()
