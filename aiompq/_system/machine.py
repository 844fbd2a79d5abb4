"""This host, and the cores and the memory that this process can really have."""

from __future__ import annotations

import math
import os
import resource
import socket
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress


class Machine:
    def host_name(self) -> str:
        return socket.gethostname()

    def host_identity(self) -> str:
        """The host's name, and what tells apart containers and machines that share the name."""
        marks = [socket.gethostname()]
        with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
            namespaces = [os.readlink(f"/proc/self/ns/{kind}") for kind in ("pid", "net")]
            marks += [boot.read().strip(), *namespaces]
        return " ".join(marks)

    def kernel_identity(self) -> str:
        """Containers on one machine have the same, and see each other's writes to a mapped file."""
        with suppress(OSError):
            return _read("/proc/sys/kernel/random/boot_id").strip()
        return socket.gethostname()

    def usable_cores(self) -> list[int]:
        if hasattr(os, "sched_getaffinity"):
            return sorted(os.sched_getaffinity(0))
        return list(range(os.cpu_count() or 1))

    def core_quota(self) -> float:
        """How many cores' worth of time a container may use, however many it can see."""
        quotas = [math.inf]
        for folder in _control_groups("cpu"):
            with suppress(OSError, ValueError):
                quota, period = map(int, _read(f"{folder}/cpu.max").split())
                quotas.append(quota / period)
            with suppress(OSError, ValueError):
                quota = int(_read(f"{folder}/cpu.cfs_quota_us"))
                period = int(_read(f"{folder}/cpu.cfs_period_us"))
                quotas.append(quota / period)
        return min(quota for quota in quotas if quota > 0)

    def count_usable_cores(self) -> int:
        return max(1, int(min(len(self.usable_cores()), self.core_quota())))

    def usable_memory(self) -> int:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            limits.append(resource.getrlimit(kind)[0])
        for folder in _control_groups("memory"):
            for name in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):
                    limits.append(int(_read(f"{folder}/{name}")))
        return min(limit for limit in limits if limit > 0)


def divide_cores(usable: Mapping[int, Sequence[int]], quota: float) -> dict[int, float]:
    """For each rank of one host, its part of the cores that it may use along with others."""
    users = Counter(core for cores in usable.values() for core in cores)
    return {
        rank: min(math.fsum(1 / users[core] for core in cores), quota / len(usable))
        for rank, cores in usable.items()
    }


def _control_groups(controller: str) -> Iterator[str]:
    """Batch systems and containers set limits on the process's group, or on one above it."""
    with suppress(OSError):
        for line in _read("/proc/self/cgroup").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                names = group.rstrip("/").split("/")
                for depth in range(len(names), 0, -1):
                    yield f"/sys/fs/cgroup/{controllers}{'/'.join(names[:depth])}"


def _read(path: str) -> str:
    with open(path) as file:
        return file.read()
