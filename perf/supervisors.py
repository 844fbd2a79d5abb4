"""What a journal for calls and the status file cost. The runs that are compared take turns."""

from __future__ import annotations

import gc
import json
import statistics
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from time import perf_counter, thread_time
from typing import Any

import anyio

import aiompq
from aiompq import Boss, Job
from aiompq._boss.core.pool import WorkerPool
from aiompq._boss.lifecycle import supervise
from aiompq._boss.stopping.interrupts import Interrupts
from aiompq._crews.ranks import launched_ranks
from aiompq._observers.status import Status
from aiompq._options import Options
from perf.simulate import Echoes
from perf.table import Median, header, measure, median_of_pairs, one, row, run_sections
from perf.workloads import noop, report

SHORT_CALLS = 1000
MANY_CALLS = 100_000
EXPLORERS = 8
PAIRS = 7
STAND_INS = 10_000


def work_for_a_millisecond(number: int) -> int:
    """It goes by the clock, so the machine's changes of speed do not show as a cost."""
    end = perf_counter() + 1e-3
    while perf_counter() < end:
        pass
    return number


async def explore(
    boss: Boss, fn: Callable[[int], int], count: int, explorers: int, journal: str | None
) -> float:
    """The seconds for so many calls, from coroutines that each make one at a time."""
    numbers = iter(range(count))

    async def explorer() -> None:
        for number in numbers:
            assert await boss.call(Job(fn, number), journal=journal) == number

    began = perf_counter()
    async with anyio.create_task_group() as tasks:
        for _ in range(explorers):
            tasks.start_soon(explorer)
    return perf_counter() - began


async def journal_cost(boss: Boss, explorers: str) -> None:
    async def seconds(journal: str | None) -> float:
        return await explore(boss, work_for_a_millisecond, SHORT_CALLS, int(explorers), journal)

    with tempfile.TemporaryDirectory() as folder:
        ratios = [await seconds(f"{folder}/{n}") / await seconds(None) for n in range(PAIRS)]
    report(cost=statistics.median(ratios) - 1)


async def many_calls(boss: Boss, journal: str = "") -> None:
    report(seconds=await explore(boss, noop, MANY_CALLS, EXPLORERS, journal or None))


async def one_map(boss: Boss) -> float:
    began = perf_counter()
    await boss.map(work_for_a_millisecond, range(5 * SHORT_CALLS))
    return perf_counter() - began


def status_cost() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/status", None] * PAIRS
        seconds: list[Any] = [aiompq.run(one_map, status=path) for path in paths]
    if seconds[0] is not None:
        pairs = zip(seconds[::2], seconds[1::2], strict=True)
        report(costs=[own / plain - 1 for own, plain in pairs])


def status_of_stand_ins() -> None:
    """Each stand-in holds a job for ever. The ticker also feels the writer, which needs the GIL."""
    pool = WorkerPool(launched_ranks(Echoes(STAND_INS + 1)))
    ticks: list[float] = []
    tick = Status.tick

    def timed_tick(*arguments: Any) -> None:
        began = thread_time()
        tick(*arguments)
        ticks.append(thread_time() - began)

    async def longest_gap(status: str | None) -> float:
        async with (
            supervise(pool, Options(status=status), None, Interrupts()) as services,
            Boss(services).queue([Job(noop, 0)] * STAND_INS) as queue,
        ):
            while services.engine.scheduler.idle:
                await anyio.sleep(0.1)
            gc.collect()
            ticks.clear()
            gaps = []
            for _ in range(5000):
                began = perf_counter()
                await anyio.sleep(1e-3)
                gaps.append(perf_counter() - began - 1e-3)
            queue.cancel()
        return max(gaps)

    Status.tick = timed_tick  # type: ignore[method-assign, assignment]
    pool.greet()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "status")
        without = anyio.run(longest_gap, None)
        gap = anyio.run(longest_gap, str(path))
        assert len(json.loads(path.read_text())["workers"]) == STAND_INS
    pool.release(None)
    report(tick=max(ticks), gap=gap, without=without)


def journal(args: Namespace) -> None:
    header("calls of 1 ms", "cost of a journal")
    for explorers in (EXPLORERS, 1):
        cost = one(args.repeats, f"2 perf.supervisors here journal_cost {explorers}")["cost"]
        row(f"{explorers} under way at a time", f"{cost:.1%}")


def resume(args: Namespace) -> None:
    rounds = []
    for _ in range(args.repeats):
        with tempfile.TemporaryDirectory() as folder:
            plain = "2 perf.supervisors here many_calls"
            runs = {"plain": plain, "first": f"{plain} {folder}/j", "again": f"{plain} {folder}/j"}
            rounds.append([float(figures["seconds"]) for figures in measure(1, runs).values()])
    header(f"{MANY_CALLS:,} no-op calls, {EXPLORERS} at a time", "s", "the resume, over that")
    for place, name in enumerate(["with no journal", "with a new journal", "resumed"]):
        seconds = Median([each[place] for each in rounds])
        ratios = Median([each[-1] / each[place] for each in rounds])
        row(name, f"{seconds:.1f}", f"{ratios:.2f}")


def status(args: Namespace) -> None:
    cost = median_of_pairs("2 perf.supervisors status_cost")
    header("the status file", "")
    row(f"its cost on 1 ms jobs, in {PAIRS} pairs", f"{cost:.1%}")
    figures = one(args.repeats, "0 perf.supervisors status_of_stand_ins")
    row(
        f"the longest snapshot of {STAND_INS:,} busy **stand-ins**",
        f"{1e3 * figures['tick']:.1f} ms",
    )
    row("the longest hold-up of the loop with those", f"{1e3 * figures['gap']:.1f} ms")
    row("the same with no status file", f"{1e3 * figures['without']:.1f} ms")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["here", name, *arguments]:
            aiompq.run(globals()[name], *arguments)
        case ["status_cost" | "status_of_stand_ins" as name]:
            globals()[name]()
        case _:
            run_sections(__doc__, [journal, resume, status])
