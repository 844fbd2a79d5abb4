"""Describes the machine and the versions with which the benchmarks run."""

from __future__ import annotations

import os
import platform
import re
import statistics
import timeit
from importlib.metadata import version
from pathlib import Path

import psutil

YARDSTICK = "sum(n * n for n in range(10**6))"


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    return model[1] if model else platform.machine()


def mpi() -> str:
    import mpi4py

    # With no launcher, some MPIs would start a daemon.
    mpi4py.rc.initialize = False
    from mpi4py import MPI

    vendor, numbers = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, numbers))}"


def seconds_of_the_yardstick() -> float:
    """A virtual processor's name says little of its speed, which the boss's costs depend on."""
    return statistics.median(timeit.repeat(YARDSTICK, number=1, repeat=25))


def main() -> None:
    memory = psutil.virtual_memory().total / 2**30
    kernel = ".".join(platform.release().split(".")[:2])
    print(
        f"Measured on {os.cpu_count()} cores ({processor()}) with {memory:.0f} GiB: "
        f"{platform.system()} {kernel}, Python {platform.python_version()}, "
        f"mpi4py {version('mpi4py')} and {mpi()}. "
        f"To compare your own machine: `{YARDSTICK}` takes "
        f"{1e3 * seconds_of_the_yardstick():.0f} ms here."
    )


if __name__ == "__main__":
    main()
