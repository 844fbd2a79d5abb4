"""Keeps the ranks of one host from each starting a BLAS thread for every core."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .parts import system

VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# OpenBLAS's wheels start no more threads than this by themselves.
_LARGEST_DEFAULT = 64


@contextmanager
def share_of_the_cores(cores: float) -> Iterator[None]:
    environment = system.process.environment()
    usable = len(system.machine.usable_cores())
    # A sum of fractions may fall just short of a whole number.
    limit = max(1, int(cores + 1e-6))
    with ExitStack() as stack:
        if limit < usable and not any(map(environment.get, VARIABLES)):
            from threadpoolctl import ThreadpoolController

            for library in ThreadpoolController().lib_controllers:
                threads = library.num_threads
                # Any other number is one that the program has chosen.
                is_default = threads in (usable, _LARGEST_DEFAULT)
                if is_default and threads > limit:
                    library.set_num_threads(limit)
                    stack.callback(library.set_num_threads, threads)
            # This is for libraries that are loaded later. Each prefers its own variable to it.
            environment["OMP_NUM_THREADS"] = str(limit)
            stack.callback(environment.pop, "OMP_NUM_THREADS", None)
        yield
