"""Measures one peer with one worker: `python -m perf.peers NAME`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from time import perf_counter
from typing import Any

from perf.workloads import (
    ARRAY_BYTES,
    granularities,
    median_seconds,
    noop,
    report,
    round_trip,
    spin,
)

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
CHUNK = 4096


def jobs_per_second(mapper: Map, count: int) -> float:
    mapper(noop, range(20))
    began = perf_counter()
    results = mapper(noop, range(count))
    seconds = perf_counter() - began
    assert results == list(range(count))
    return count / seconds


def measure(mapper: Map, count: int) -> None:
    rate, curve = jobs_per_second(mapper, count), []
    for turns, seconds, jobs in granularities(rate):
        began = perf_counter()
        mapper(spin, [turns] * jobs)
        curve.append((seconds, jobs * seconds / (perf_counter() - began)))
        if curve[-1][1] > 0.8:
            break
    report(rate=rate, curve=curve)


def measure_executor(executor: Executor, count: int) -> None:
    def mapper(fn: Callable[[Any], Any], items: Sequence[Any], chunksize: int = 1) -> list[Any]:
        return list(executor.map(fn, items, chunksize=chunksize))

    measure(mapper, count)
    report(chunked_rate=jobs_per_second(partial(mapper, chunksize=CHUNK), 10**6))
    report(round_trip=round_trip(lambda: executor.submit(noop, 1).result()))


def baseline() -> None:
    """The paper's algorithm: a blocking loop, one pickled job a message."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    functions: list[Callable[[Any], Any]] = [noop, spin]

    def mapper(fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        kind, results = functions.index(fn), []
        for item in items:
            world.send((kind, item), 1)
            results.append(world.recv(source=1))
        return results

    if world.rank == 0:
        measure(mapper, 10**6)
        world.send(None, 1)
    else:
        while job := world.recv(source=0):
            world.send(functions[job[0]](job[1]), 0)


def plain_array() -> None:
    """Into buffers that are allocated once."""
    import numpy as np
    from mpi4py import MPI

    world, array, back = MPI.COMM_WORLD, np.ones(ARRAY_BYTES // 8), np.ones(ARRAY_BYTES // 8)

    def echo() -> None:
        if world.rank == 0:
            world.Send(array, 1)
            world.Recv(back, 1)
        else:
            world.Recv(back, 0)
            world.Send(back, 0)

    seconds = median_seconds(echo, 31)
    if world.rank == 0:
        report(seconds=seconds)


def futures() -> None:
    from mpi4py.futures import MPICommExecutor

    executor: Any
    with MPICommExecutor(backoff=0) as executor:
        if executor is not None:
            measure_executor(executor, 5000)


def own_executor() -> None:
    import aiompq

    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor() as executor:

                def submit_each(fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
                    return [future.result() for future in [executor.submit(fn, x) for x in items]]

                report(map=jobs_per_second(lambda fn, items: list(executor.map(fn, items)), 10**6))
                report(submit=jobs_per_second(submit_each, 50_000))


def schwimmbad() -> None:
    from schwimmbad import MPIPool

    with MPIPool() as pool:
        measure(pool.map, 50_000)


def process_pool() -> None:
    with ProcessPoolExecutor(1) as executor:
        measure_executor(executor, 10_000)


def dask() -> None:
    from distributed import Client

    client: Any = Client
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with client(
        n_workers=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
    ) as pool:
        measure(lambda fn, items: pool.gather(pool.map(fn, items, pure=False)), 1000)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
