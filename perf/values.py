"""Jobs a second on the values that people pass, beside hand-written loops that carry the same.

`python -m perf.values` on two ranks. The three take turns, so that noise hits all alike.
`--best NAME` measures one form by itself, and `--calls` sets a call beside a bare future.
"""

from __future__ import annotations

import asyncio
import gc
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import aiompq
from aiompq import Boss, Job, current_worker
from perf.workloads import noop, report

CHUNK = 256
TREE_DEPTH = 16
CALLS = 40_000
# Noise only ever slows a run down, so the best of a few is the steadiest figure.
BEST_OF = 3


@dataclass
class Point:
    x: float
    y: float
    name: str


@dataclass
class Found(aiompq.Task[None]):
    x: float
    y: float
    name: str


def make(kind: str, count: int) -> list[Any]:
    makers: dict[str, Callable[[int], Any]] = {
        "numbers": lambda n: n,
        "strings": lambda n: f"sample number {n}",
        "dicts": lambda n: {"n": n, "rate": n / 7, "name": f"case {n}"},
        "dataclasses": lambda n: Point(n / 3, n / 7, f"point {n}"),
        "scalars": lambda n: np.float64(n / 3),
        "vectors": lambda n: np.full(10, n / 3),
        "paths": lambda n: tuple("left" if bit == "0" else "right" for bit in bin(n + 1)[3:]),
    }
    return [makers[kind](n) for n in range(count)]


async def mapped(boss: Boss, values: list[Any]) -> int:
    return len(await boss.map(noop, values))


async def streamed(boss: Boss, values: list[Any], **options: Any) -> int:
    jobs = (Job(noop, v).options(**options) if options else Job(noop, v) for v in values)
    async with boss.queue(jobs) as queue:
        return len([result async for result in queue])


def tell_each(count: int) -> None:
    worker = current_worker()
    for n in range(count):
        worker.tell(Found(n / 3, n / 7, f"point {n}"))


async def told(boss: Boss, values: list[Any]) -> int:
    heard: list[Found] = []
    boss.on(Found)(heard.append)
    await boss.call(Job(tell_each, len(values)))
    return len(heard)


async def for_each(boss: Boss, values: list[Any]) -> int:
    done = 0

    async def count(result: object) -> None:
        nonlocal done
        done += 1

    async with boss.queue(Job(noop, value) for value in values) as queue:
        await queue.for_each(count)
    return done


async def gathered(boss: Boss, values: list[Any]) -> int:
    return len(await asyncio.gather(*(boss.call(Job(noop, value)) for value in values)))


def branch(path: tuple[str, ...]) -> int | None:
    if len(path) == TREE_DEPTH - 1:
        return 1
    worker = current_worker()
    worker.submit(Job(branch, (*path, "left")))
    worker.submit(Job(branch, (*path, "right")))
    return None


def ranked_branch(path: tuple[str, ...]) -> int | None:
    if len(path) == TREE_DEPTH - 1:
        return 1
    worker = current_worker()
    for child in ((*path, "left"), (*path, "right")):
        worker.submit(Job(ranked_branch, child).options(priority=hash(child) % 100_000))
    return None


async def tree(root: Callable[[tuple[str, ...]], int | None], boss: Boss, values: list[Any]) -> int:
    return 2 * len(await boss.run_jobs([Job(root, ())])) - 1


Work = Callable[[Boss, list[Any]], Awaitable[int]]
ROWS: dict[str, tuple[Work, str, int]] = {
    "map, numbers": (mapped, "numbers", 200_000),
    "map, strings": (mapped, "strings", 150_000),
    "map, small dicts": (mapped, "dicts", 100_000),
    "map, small dataclasses": (mapped, "dataclasses", 40_000),
    "map, numpy scalars": (mapped, "scalars", 30_000),
    "map, vectors of 10 floats": (mapped, "vectors", 30_000),
    "async for, dataclasses": (streamed, "dataclasses", 40_000),
    "tell, dataclasses": (told, "dataclasses", 40_000),
    "for_each, dataclasses": (for_each, "dataclasses", 40_000),
    "40,000 calls, dataclasses": (gathered, "dataclasses", 40_000),
    "40,000 calls, numbers": (gathered, "numbers", 40_000),
    "tree of tuples of strings": (partial(tree, branch), "paths", 2**TREE_DEPTH - 1),
    "the same with priorities": (partial(tree, ranked_branch), "paths", 2**TREE_DEPTH - 1),
    "async for, numbers with retries": (partial(streamed, retries=2), "numbers", 50_000),
    "async for, numbers with a time-out": (partial(streamed, timeout=60), "numbers", 10_000),
}


def by_hand(values: list[Any], chunk: int) -> float:
    """A blocking loop, with one value a message or one list of them."""
    from mpi4py import MPI

    world, results = MPI.COMM_WORLD, []
    world.Barrier()
    began = perf_counter()
    if world.rank == 0 and chunk == 1:
        for value in values:
            world.send(value, 1)
            results.append(world.recv(source=1))
    elif world.rank == 0:
        for start in range(0, len(values), chunk):
            world.send(values[start : start + chunk], 1)
            results += world.recv(source=1)
    elif chunk == 1:
        for _ in values:
            world.send(noop(world.recv(source=0)), 0)
    else:
        for _ in range(0, len(values), chunk):
            world.send([noop(value) for value in world.recv(source=0)], 0)
    return len(values) / (perf_counter() - began)


async def by_aiompq(boss: Boss, work: Work, values: list[Any]) -> float:
    began = perf_counter()
    assert await work(boss, values) == len(values)
    return len(values) / (perf_counter() - began)


async def best_rate(boss: Boss, name: str) -> None:
    work, kind, count = ROWS[name]
    values = make(kind, count)
    rates = [await by_aiompq(boss, work, values) for _ in range(BEST_OF)]
    report(rate=max(rates), library=aiompq.__file__)


async def gathered_futures(boss: Boss, values: list[Any]) -> int:
    """The least that asyncio can do for a call: a task that waits for a future."""
    loop = asyncio.get_running_loop()

    waiting: list[asyncio.Future[None]] = []

    def finish_all() -> None:
        for future in waiting:
            future.set_result(None)

    async def wait(value: object) -> object:
        if not waiting:
            loop.call_soon(finish_all)
        waiting.append(loop.create_future())
        await waiting[-1]
        return value

    return len(await asyncio.gather(*(wait(value) for value in values)))


async def calls_beside_futures(boss: Boss) -> None:
    values = make("numbers", CALLS)
    rates: dict[Work, list[float]] = {gathered: [], gathered_futures: []}
    for _ in range(BEST_OF):
        for work in rates:
            gc.collect()
            rates[work].append(await by_aiompq(boss, work, values))
    call, bare = (1 / max(each) for each in rates.values())
    report(call=call, bare=bare, ratio=call / bare)


def main(wanted: str = "") -> None:
    for name, (work, kind, count) in ROWS.items():
        if wanted in name:
            values = make(kind, count)
            gc.collect()
            plain, chunked = by_hand(values, 1), by_hand(values, CHUNK)
            if rate := aiompq.run(by_aiompq, work, values):
                report(**{name: [rate, rate / plain, rate / chunked]})


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--best", name]:
            aiompq.run(best_rate, name)
        case ["--calls"]:
            aiompq.run(calls_beside_futures)
        case wanted:
            main(*wanted)
