"""Measures what takes work off the boss: direct sends, and sub-supervisors on real ranks."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal

import psutil

import aiompq
from aiompq import Boss, Job, current_worker
from perf.table import header, measure, one, row, run_sections
from perf.workloads import report

ARRAY_BYTES, DEPTH = 8 << 20, 7
RANKS, JOB_SECONDS, RUN_SECONDS = 97, 0.1, 20


@dataclass
class Traffic:
    frames: int = 0
    bytes: int = 0


def watch_traffic(boss: Boss) -> Traffic:
    transport: Any = boss._engine.pool.transport
    traffic, send, receive = Traffic(), transport.send, transport.receive

    def count(body: Any, buffers: Any) -> None:
        traffic.frames += 1
        traffic.bytes += len(body) + sum(memoryview(buffer).nbytes for buffer in buffers)

    def counted_send(rank: int, body: Any, buffers: Any) -> None:
        count(body, buffers)
        send(rank, body, buffers)

    def counted_receive() -> Any:
        if frame := receive():
            count(*frame[1:])
        return frame

    transport.send, transport.receive = counted_send, counted_receive
    return traffic


def heavy(node: int, array: Any) -> int:
    for child in (2 * node, 2 * node + 1) if node < 2**DEPTH else ():
        array[:] = child
        current_worker().submit(Job(heavy, child, array))
    return node


async def heavy_tree(boss: Boss, errors: Literal["raise", "collect"]) -> None:
    """A queue that collects failures needs their arguments, so those go through the boss."""
    import numpy as np

    await boss.broadcast(Job(np.ones, 1))
    root, traffic = Job(heavy, 1, np.ones(ARRAY_BYTES // 8)), watch_traffic(boss)
    process, began, nodes = psutil.Process(), perf_counter(), []
    before = peak = process.memory_info().rss
    async with boss.queue([root], errors) as queue:
        async for node in queue:
            nodes.append(node)
            peak = max(peak, process.memory_info().rss)
    assert sorted(nodes) == list(range(1, 2 ** (DEPTH + 1)))
    share = traffic.bytes / len(nodes) / ARRAY_BYTES
    report(seconds=perf_counter() - began, share=share, growth=peak - before)


async def region(boss: Boss) -> tuple[float, int, int]:
    """Emulated work: each job is a sleep, of 0.5 to 1.5 times the nominal length."""
    traffic, workers = watch_traffic(boss), boss.info().workers
    jobs = round(workers * RUN_SECONDS / JOB_SECONDS)
    lengths = [JOB_SECONDS * (0.5 + n * 0.618 % 1) for n in range(jobs)]
    await boss.map(time.sleep, lengths)
    return sum(lengths), workers, traffic.frames


async def levels(boss: Boss, groups: str) -> None:
    await boss.broadcast(Job(abs, 0))
    traffic, began = watch_traffic(boss), perf_counter()
    job = Job[Any](aiompq.run, region).options(ranks=boss.info().workers // int(groups))
    parts = await boss.run_jobs([job] * int(groups)) if groups != "1" else [await region(boss)]
    work, workers, frames = map(sum, zip(*parts, strict=True))
    top = traffic.frames / (traffic.frames + frames) if groups != "1" else 1
    report(busy=work / workers / (perf_counter() - began), top=top)


def direct(args: Namespace) -> None:
    ways = {"direct sends": "3 perf.levels here heavy_tree raise"}
    ways["through the boss"] = "3 perf.levels here heavy_tree collect"
    header("", "time", "the boss's traffic, of the jobs' bytes", "its growth")
    for way, figures in measure(args.repeats, ways).items():
        growth = f"{figures['growth'] / 2**20:.0f} MiB"
        row(way, f"{figures['seconds']:.2f} s", f"{figures['share']:.1%}", growth)


def supervisors(args: Namespace) -> None:
    header(f"{RANKS} real ranks, **emulated work**", "workers busy", "the top boss's frames")
    for name, groups in (("one boss", 1), ("four sub-supervisors", 4)):
        figures = one(1, f"{RANKS} perf.levels here levels {groups}")
        row(name, f"{figures['busy']:.1%}", f"{figures['top']:.1%}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["here"]:
        aiompq.run(globals()[sys.argv[2]], *sys.argv[3:])
    else:
        run_sections(__doc__, [direct, supervisors])
