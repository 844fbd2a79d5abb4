"""Measures aiompq on one kind of work, with default options: `python -m perf.cases NAME`."""

from __future__ import annotations

import os
import random
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import count
from time import monotonic, perf_counter
from typing import Any

import anyio
import psutil

import aiompq
from aiompq import Boss, Job, Shared, current_worker
from perf.workloads import (
    ARRAY_BYTES,
    BLOCKS,
    TRIPS,
    granularities,
    noop,
    report,
    round_trip,
    serial_seconds,
    spin,
)


async def timed(work: Awaitable[Any]) -> float:
    began = perf_counter()
    await work
    return perf_counter() - began


def resident(pid: int | None = None) -> int:
    return int(psutil.Process(pid).memory_info().rss)


async def throughput(boss: Boss) -> None:
    began = perf_counter()
    results = await boss.map(noop, range(10**6))
    rate, curve = 10**6 / (perf_counter() - began), []
    assert results == list(range(10**6))
    for turns, seconds, jobs in granularities(rate):
        curve.append((seconds, jobs * seconds / await timed(boss.map(spin, [turns] * jobs))))
        if curve[-1][1] > 0.8:
            break
    report(rate=rate, curve=curve)


def branch(node: int) -> int | None:
    if node >= 2**19:
        return 1
    worker = current_worker()
    worker.submit(Job(branch, 2 * node))
    worker.submit(Job(branch, 2 * node + 1))
    return None


@dataclass(frozen=True)
class Ping(aiompq.Task[int]):
    value: int


def ask_often() -> float:
    worker = current_worker()
    return round_trip(lambda: worker.ask(Ping(1)))


async def latency(boss: Boss) -> None:
    async def pong(ping: Ping) -> int:
        return ping.value

    async def calls() -> None:
        for _ in range(TRIPS):
            await boss.call(Job(noop, 1))

    report(call=statistics.median([await timed(calls()) for _ in range(BLOCKS)]) / TRIPS)
    boss.on(Ping)(lambda ping: ping.value)
    report(ask=await boss.call(Job(ask_often)))
    boss.on(Ping)(pong)
    report(async_ask=await boss.call(Job(ask_often)))


async def lateness(load: Callable[[], Awaitable[Any]]) -> float:
    async def keep_loading() -> None:
        while True:
            await load()

    late = []
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(keep_loading)
        for _ in range(300):
            late.append(await timed(anyio.sleep(0.01)) - 0.01)
        tasks.cancel_scope.cancel()
    return statistics.quantiles(late, n=100)[98]


async def arrays(boss: Boss) -> None:
    import numpy as np

    array = np.ones(ARRAY_BYTES // 8)

    async def there_and_back() -> None:
        array[0] += 1  # or the worker's copy would serve, and nothing would travel
        await boss.call(Job(noop, array))

    report(seconds=statistics.median([await timed(there_and_back()) for _ in range(31)]))
    report(late_in_transfers=await lateness(there_and_back))

    async def stream() -> None:
        async with boss.queue(Job(noop, n) for n in count()) as queue:
            async for _ in queue:
                pass

    # The lists are kept: freeing a million numbers stalls any program, whoever computed them.
    kept = []

    async def mapped() -> None:
        kept.append(await boss.map(noop, range(10**6)))

    report(late_in_stream=await lateness(stream), late_in_map=await lateness(mapped))
    report(late_in_tree=await lateness(lambda: boss.call(Job(branch, 1))))


def doze(seconds: float) -> tuple[float, float]:
    began = monotonic()
    time.sleep(seconds)
    return began, monotonic()


async def idle(boss: Boss) -> None:
    """The boss waits for one job, which is when it polls most. The second worker has nothing."""
    processes = [
        psutil.Process(pid) for pid in (os.getpid(), *await boss.broadcast(Job(os.getpid)))
    ]
    before = [sum(process.cpu_times()[:2]) for process in processes]
    await boss.call(Job(time.sleep, 5))
    shares = [
        (sum(p.cpu_times()[:2]) - used) / 5 for p, used in zip(processes, before, strict=True)
    ]
    delays = []
    for _ in range(20):
        await anyio.sleep(0.2)
        sent = monotonic()
        began, ended = await boss.call(Job(doze, random.uniform(0.1, 0.11)))
        delays += [began - sent, monotonic() - ended]
    report(cpu=max(shares), wake=max(delays))


async def postprocess(boss: Boss) -> None:
    spans: list[tuple[float, float]] = []

    async def store(span: tuple[float, float]) -> None:
        await anyio.sleep(0.05)
        spans.append(span)

    began = monotonic()
    async with boss.queue([Job(doze, 0.01)] * 2000) as queue:
        await queue.for_each(store, limit=32)
    report(busy=sum(end - start for start, end in spans) / 4 / (monotonic() - began))


def sleep_a_second(data: Any) -> Any:
    time.sleep(1)
    return data


async def overhead(boss: Boss) -> None:
    import numpy as np

    jobs, data = int(sys.argv[2]), np.ones(1000) if sys.argv[3] == "data" else None
    await boss.broadcast(Job(noop, np.ones(1)))  # every rank has imported numpy
    seconds = await timed(boss.map(sleep_a_second, [data] * jobs))
    report(overhead=1 - jobs / boss.info().workers / seconds)


async def queued(boss: Boss) -> None:
    jobs, before, began = int(sys.argv[2]), resident(), perf_counter()
    async with boss.queue() as queue:
        for n in range(jobs):
            queue.submit(Job(noop, f"job {n}"))
        grown = resident() - before
        assert boss.info().queued == jobs
        async for _ in queue:
            jobs -= 1
    assert jobs == 0
    total = int(sys.argv[2])
    report(seconds_each=(perf_counter() - began) / total, bytes_each=grown / total)


async def streaming(boss: Boss) -> None:
    pids, sizes = [os.getpid(), *await boss.broadcast(Job(os.getpid))], []
    async with boss.queue(Job(noop, n) for n in count()) as queue:
        for jobs in (200_000, 2_000_000):
            for _ in range(jobs):
                await anext(queue)
            sizes.append(sum(map(resident, pids)))
    report(growth=sizes[1] - sizes[0])


def total(shared: Shared[Any]) -> float:
    return float(shared.value.sum())


async def share(boss: Boss) -> None:
    import numpy as np

    array = np.ones(512 << 17)
    await boss.broadcast(Job(noop, array[:1]))
    processes = [
        psutil.Process(pid) for pid in (os.getpid(), *await boss.broadcast(Job(os.getpid)))
    ]
    before, began = sum(p.memory_full_info().pss for p in processes), perf_counter()
    shared = await boss.share(array)
    seconds = perf_counter() - began
    assert await boss.broadcast(Job(total, shared)) == [array.size] * 8
    grown = sum(p.memory_full_info().pss for p in processes) - before
    report(copies=grown / array.nbytes, seconds=seconds)


def compute(seconds: float) -> tuple[float, float]:
    began = monotonic()
    while monotonic() - began < seconds:
        spin(1000)
    return began, monotonic()


def stamp(n: int, slow: int) -> tuple[int, float, int]:
    return n, compute(2)[0] if n == slow else monotonic(), current_worker().rank


def submit_and_compute() -> tuple[float, int]:
    submitted = monotonic()
    current_worker().submit(Job(monotonic))
    compute(2)
    return submitted, 0


async def balance(boss: Boss) -> None:
    """The slow job is near the end, so that the other worker is idle soon after it starts."""
    slow, jobs = 9_000, []
    async with boss.queue([Job(stamp, n, slow) for n in range(10_000)]) as queue:
        jobs = [(*result, monotonic()) async for result in queue]
    assert sorted(job[0] for job in jobs) == list(range(10_000))
    began = next(job[1] for job in jobs if job[0] == slow)
    report(behind_slow=max(job[3] for job in jobs if job[0] != slow) - began)
    started, (submitted, _) = await boss.run_jobs([Job[Any](submit_and_compute)])
    report(child_start=started - submitted)


def await_floor() -> float:
    worker = current_worker()
    while worker.floor < 0:
        spin(1000)
    return monotonic() - worker.floor


async def floor_delay(boss: Boss) -> None:
    """The floor is set to the time, which all ranks of one host agree on."""
    delays = []
    for _ in range(20):
        async with boss.queue([Job(await_floor)] * 2) as queue:
            await anyio.sleep(0.1)
            queue.floor = monotonic()
            delays += [delay async for delay in queue]
    report(slowest=max(delays))


async def journal_cost(boss: Boss) -> None:
    inputs, ratios = [int(1e4 * 1e-3 / serial_seconds(10_000))] * 1000, []
    with tempfile.TemporaryDirectory() as folder:
        for n in range(5):
            kept = await timed(boss.map(spin, inputs, journal=f"{folder}/{n}"))
            ratios.append(kept / await timed(boss.map(spin, inputs)))
    report(costs=[ratio - 1 for ratio in ratios])


async def journalled(boss: Boss) -> None:
    jobs, before = int(sys.argv[2]), resident()
    seconds = await timed(boss.map(noop, range(jobs), journal=sys.argv[3]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    report(seconds_each=seconds / jobs, bytes_each=(peak - before) / jobs)


def nap(seconds: float) -> None:
    if seconds:
        time.sleep(seconds)


async def long_after_tiny(boss: Boss) -> None:
    await boss.map(nap, [0] * 10**6)
    report(seconds=await timed(boss.map(nap, [1] * 8)))


def process_cost() -> None:
    async def seconds(boss: Boss) -> float:
        await boss.map(spin, inputs[:20])
        return await timed(boss.map(spin, inputs))

    async def pair() -> float:
        times = []
        for processes in (True, False):
            async with aiompq.open_boss(processes=processes) as boss:
                times.append(await seconds(boss))
        return times[0] / times[1] - 1

    with aiompq.start() as is_boss:
        if is_boss:
            inputs = [int(1e4 * 1e-3 / serial_seconds(10_000))] * 500
            report(costs=[anyio.run(pair) for _ in range(9)])


if __name__ == "__main__":
    process_cost() if sys.argv[1] == "process_cost" else aiompq.run(globals()[sys.argv[1]])
