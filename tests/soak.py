"""Runs seeded random programs on real ranks, and compares each with a serial model.

A program is a few queues at once. Each is a random tree of jobs that tell, ask, carry large
arrays, raise, shed, and start wide jobs and sub-supervisors. It is read in a random way, and some
are cancelled at a random moment.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import random
import re
import signal
import sys
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import anyio

import aiompq
from aiompq import Job, Shared
from tests.launching import ULFM, Outcome, has_ulfm, launch

SIZES = [0] * 40 + [100, 9_000, 33_000, 70_000, 1_200_000, 5_000_000]
HANG_SECONDS = 60
WIDEST = 4
# Our warnings, and Open MPI's own about the collectives that a death has broken
DEATH = re.compile("has died; workers left|and is replaced|^NBC_Progress: an error|^$")


@dataclass(frozen=True)
class Node:
    queue: int
    seed: int
    depth: int

    def plan(self) -> tuple[list[Node], str, int, float]:
        """Its children, what else it does, its payload's size, and how long it sleeps."""
        rng = random.Random(self.seed)
        count = rng.choice([0, 1, 2, 2, 3, 8]) if self.depth else 0
        children = [Node(self.queue, rng.getrandbits(60), self.depth - 1) for _ in range(count)]
        act = rng.choice(["", "", "", "", "tell", "tell", "ask", "info", "walk", "raise"])
        act = rng.choice(["wide", "nested"]) if rng.random() < 0.03 else act
        return children, act, rng.choice(SIZES), rng.choice([0] * 60 + [0.001, 0.003, 0.03])

    def payload(self) -> bytearray:
        return bytearray(self.seed.to_bytes(8) * (self.plan()[2] // 8))


@dataclass(frozen=True)
class Note(aiompq.Task[int]):
    node: Node
    payload: bytearray


class Planned(Exception):
    pass


def walk(depth: int) -> int:
    work, leaves = aiompq.current_worker().local_queue([depth], walk), 0
    for left in work:
        leaves += not left
        for _ in range(2 if left else 0):
            work.push(left - 1)
    return leaves


def maybe_die(odds: int) -> None:
    """Where the run can survive it. Each file in the folder is good for one death."""
    if "SOAK_DEATHS" in os.environ and random.randrange(odds) == 0:
        for ticket in Path(os.environ["SOAK_DEATHS"]).iterdir():
            with suppress(FileNotFoundError):
                ticket.unlink()
                os.kill(os.getpid(), signal.SIGKILL)


def together() -> int:
    if "mpi4py.MPI" not in sys.modules:  # no launcher, so one worker
        return 2**4
    comm = aiompq.current_worker().comm
    if "OMPI_MCA_mpi_ft_enable" in os.environ:
        maybe_die(40)
    return int(comm.allreduce(2**4)) // comm.size


async def supervise(boss: aiompq.Boss) -> int:
    return sum(await boss.run_jobs([Job(walk, 4)]))


def visit(node: Node, payload: bytearray, table: Shared[bytes], crc: int) -> Note:
    worker = aiompq.current_worker()
    children, act, _, seconds = node.plan()
    assert payload == node.payload()
    assert zlib.crc32(table.value[-99:]) == crc
    for child in children:
        job = Job(visit, child, child.payload(), table, crc)
        worker.submit(job.options(priority=1) if child.seed % 7 == 0 else job)
    maybe_die(1000)
    if seconds:
        time.sleep(seconds)
    if act == "tell":
        worker.tell(Note(node, payload))
    elif act == "ask":
        assert worker.ask(Note(node, payload)) == node.seed
    elif act == "info":
        assert worker.info().busy >= 1
    elif act == "walk":
        worker.submit(Job(walk, 12))
    elif act in ("wide", "nested"):
        wide = Job(together) if act == "wide" else Job[Any](aiompq.run, supervise, processes=False)
        worker.submit(wide.options(ranks=min(1 + node.seed % WIDEST, worker.info().workers)))
    elif act == "raise":
        raise Planned(node.seed)
    return Note(node, payload)


@dataclass
class Tally:
    results: Counter[int] = field(default_factory=Counter)
    tasks: Counter[int] = field(default_factory=Counter)
    failures: Counter[int] = field(default_factory=Counter)
    leaves: int = 0

    def within(self, whole: Tally) -> bool:
        parts = (
            (self.results, whole.results),
            (self.tasks, whole.tasks),
            (self.failures, whole.failures),
        )
        return all(part <= full for part, full in parts) and self.leaves <= whole.leaves


def model(roots: list[Node]) -> Tally:
    tally, stack = Tally(), list(roots)
    while stack:
        node = stack.pop()
        children, act, _, _ = node.plan()
        stack += children
        (tally.failures if act == "raise" else tally.results)[node.seed] += 1
        if act in ("tell", "ask"):
            tally.tasks[node.seed] += 1
        tally.leaves += 2**12 * (act == "walk") + 2**4 * (act in ("wide", "nested"))
    return tally


async def interrupted(work: Coroutine[Any, Any, None], how: str, seconds: float) -> None:
    if how == "scope" or asyncio._get_running_loop() is None:
        with anyio.move_on_after(seconds):
            await work
    elif how == "timeout":
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await work
    else:
        task = asyncio.ensure_future(work)
        await asyncio.sleep(seconds)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def one_queue(boss: aiompq.Boss, number: int, seed: int, tallies: dict[int, Tally]) -> None:
    rng = random.Random(seed)
    roots = [Node(number, rng.getrandbits(60), rng.randint(0, 4)) for _ in range(rng.randint(0, 5))]
    expected, tally = model(roots), Tally()
    tallies[number] = tally
    ending = rng.choice(["whole"] * 5 + ["raise", "break", "scope", "timeout", "cancel"])
    table = rng.randbytes(99) * rng.choice([1, 1000, 20_000])
    complete = False

    async def note(result: Note | int) -> None:
        if isinstance(result, int):
            tally.leaves += result
        else:
            assert (result.node.queue, result.payload) == (number, result.node.payload())
            tally.results[result.node.seed] += 1
        if rng.random() < 0.05:
            await anyio.sleep(0.001)

    async def read() -> None:
        nonlocal complete
        shared = await boss.share(table)
        jobs = (Job(visit, root, root.payload(), shared, zlib.crc32(table[-99:])) for root in roots)
        async with boss.queue(jobs, errors="raise" if ending == "raise" else "collect") as queue:
            if ending != "break" and seed % 2:
                await queue.for_each(note, limit=rng.randint(1, 9))
            else:
                async for result in queue:
                    await note(result)
                    if ending == "break" and rng.random() < 0.1:
                        return
        for failure in queue.failures:
            assert isinstance(failure.error, Planned), failure
            tally.failures[failure.error.args[0]] += 1
        complete = True
        await shared.release()

    if ending in ("scope", "timeout", "cancel"):
        await interrupted(read(), ending, rng.random() ** 2 * 0.06)
    else:
        try:
            await read()
        except Planned as error:
            assert ending == "raise"
            assert error.args[0] in expected.failures
    del tallies[number]  # a task that arrives from now on is stale
    assert tally == expected if complete else ending != "whole" and tally.within(expected)


async def program(seed: int) -> None:
    rng, tallies = random.Random(seed), dict[int, Tally]()
    stale: list[Note] = []

    def count(note: Note) -> int:
        assert note.payload == note.node.payload()
        if note.node.queue in tallies:
            tasks = tallies[note.node.queue].tasks
            # After a death, an ask may come again.
            again = "SOAK_DEATHS" in os.environ and note.node.plan()[1] == "ask"
            tasks[note.node.seed] = 1 if again else tasks[note.node.seed] + 1
        else:
            stale.append(note)
        return note.node.seed

    async def count_slowly(note: Note) -> int:
        if note.node.queue not in tallies:
            stale.append(note)
        await anyio.sleep(0.001 * (note.node.seed % 2))
        # A handler that has begun may finish as its queue closes. None may begin after that.
        return count(note) if note.node.queue in tallies else note.node.seed

    async def in_turn(first: int, seeds: list[int]) -> None:
        for number, queue_seed in enumerate(seeds, first):
            await one_queue(boss, number, queue_seed, tallies)

    async with aiompq.open_boss(batching=rng.random() < 0.85) as boss:
        boss.on(Note)(rng.choice([count, count_slowly]))
        with anyio.fail_after(HANG_SECONDS):
            async with anyio.create_task_group() as tasks:
                for first in range(0, 2 * rng.randint(1, 2), 2):
                    tasks.start_soon(in_turn, first, [rng.getrandbits(60), rng.getrandbits(60)])
                size = rng.choice([0, 10, 3000])
                assert await boss.map(abs, range(0, -size, -1)) == list(range(size))
                for n in range(rng.choice([0, 100])):
                    assert await boss.call(Job(abs, -n)) == n
    assert not stale


def run_programs(seeds: range) -> None:
    with aiompq.start() as is_boss:
        for seed in seeds if is_boss else ():
            print("program", seed, flush=True)
            backend = "trio" if seed % 5 == 0 else "asyncio"
            anyio.run(program, seed, backend=backend)


def launch_programs(seeds: range, ranks: int, deaths: bool) -> Outcome:
    command = "-m", "tests.soak", "--here", "--seed", seeds[0], "--programs", len(seeds)
    env, flags = {"AIOMPQ_LOCAL_WORKERS": str(1 + seeds[0] // 5 % 4)}, list[str]()
    with tempfile.TemporaryDirectory() as folder:
        if deaths:
            env["SOAK_DEATHS"] = folder
            for ticket in "ab":  # a job that is running at three deaths would rightly fail
                Path(folder, ticket).touch()
            if ranks and has_ulfm():
                flags, ranks = list(ULFM), max(ranks, WIDEST + 3)
            else:
                env["AIOMPQ_PROCESSES"] = "1"
        limit = HANG_SECONDS + 5 * len(seeds)
        return launch(ranks, *command, flags=flags, env=env, limit=limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first program")
    parser.add_argument("--per-launch", type=int, default=25, help="programs for each mpiexec")
    parser.add_argument("--here", action="store_true", help="run on the ranks that run this")
    parser.add_argument("--alone", action="store_true", help="use no launcher")
    parser.add_argument(
        "--deaths", action="store_true", help="of ranks under ULFM, or of processes"
    )
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.programs)
    if args.here:
        return run_programs(seeds)
    began, bad, deaths = time.monotonic(), 0, 0
    for turn, start in enumerate(range(0, len(seeds), args.per_launch)):
        part, ranks = seeds[start : start + args.per_launch], 2 + 5 * turn % 16
        outcome = launch_programs(part, 0 if args.alone else ranks, args.deaths)
        lines = outcome.err.splitlines()
        expected = [line for line in lines if args.deaths and DEATH.search(line)]
        deaths += sum(line.startswith("aiompq") for line in expected)
        if (outcome.status, lines, outcome.out.count("program")) != (0, expected, len(part)):
            bad += 1
            print(f"FAILED on {ranks} ranks: {outcome.out[-300:]}{outcome.err}", flush=True)
    seconds = time.monotonic() - began
    print(f"{len(seeds)} programs, {bad} launches failed, {deaths} deaths, {seconds:.0f} s")
    sys.exit(bad > 0)


if __name__ == "__main__":
    main()
