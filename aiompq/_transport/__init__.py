"""Moves bytes between ranks. Importing this package does not import mpi4py."""
