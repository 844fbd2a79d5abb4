"""Stops seeded programs at random points, resumes them, and compares with the unbroken run.

`memory` uses threads. It stops a run by cancelling it, and then drops some of the last writes, as a
kill would. `ranks` runs several programs in each launch, and stops it by SIGTERM or SIGKILL.
"""

from __future__ import annotations

import argparse
import logging
import os
import random
import signal
import sqlite3
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import anyio

import aiompq
from tests.launching import launch
from tests.resuming.executors import check_that_it_retraces
from tests.resuming.programs import Note, Outcome, Program, sightings_beside

PER_LAUNCH = 10
# One seed in so many also runs a program on an executor.
FOR_EACH_EXECUTOR = 5


def write_often() -> None:
    """These programs end within one of the usual intervals, so a kill would lose everything."""
    for name, module in list(sys.modules.items()):
        if name.endswith("journal.writer"):
            module._SECONDS_BETWEEN_WRITES = 0.004  # type: ignore[attr-defined]


async def run_all(boss: aiompq.Boss, programs: Sequence[Program]) -> list[Outcome]:
    by_seed: dict[int, Program] = {}
    boss.on(Note)(lambda note: by_seed[note.program].handle(note))
    with anyio.fail_after(60):
        async with anyio.create_task_group() as tasks:
            for program in programs:
                tasks.start_soon(program.run, boss, by_seed)
    return [program.outcome for program in programs]


async def break_off(
    boss: aiompq.Boss,
    seeds: range,
    folder: Path,
    attempt: int,
    stop: Callable[[], None],
    is_a_kill: bool = False,
) -> None:
    rng, events = random.Random(f"{seeds} {attempt}"), count()
    last = rng.randrange(25 * len(seeds))

    def on_event() -> None:
        number = next(events)
        if number == last:
            stop()
        elif number == last // 2 and last % 3 == 0 and boss.info().workers > 1:
            boss.retire(boss.info().workers)  # Some jobs are pinned to the first.

    async def stop_in_time() -> None:  # `map` has no events
        await anyio.sleep(rng.uniform(0.005, 0.08) * len(seeds))
        stop()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(stop_in_time)
        programs = [
            Program(n, folder / str(n), attempt, attempt > 1, on_event, will_be_killed=is_a_kill)
            for n in seeds
        ]
        await run_all(boss, programs)
        stop()


def check_equal(outcomes: list[Outcome], expected: list[Outcome], subject: str) -> None:
    for outcome, unbroken in zip(outcomes, expected, strict=True):
        assert outcome == unbroken, f"{subject} differs: {outcome.difference_from(unbroken)}"


def finish_and_compare(seeds: range, folder: Path, **options: Any) -> None:
    """A journal of calls stays open until its boss closes, so this needs two."""

    async def outcomes(
        boss: aiompq.Boss, journal: bool, attempt: int, some: range = seeds, scale: int = 1
    ) -> list[Outcome]:
        paths = [folder / str(n) if journal else None for n in some]
        pairs = zip(some, paths, strict=True)
        return await run_all(
            boss, [Program(n, p, attempt, True, lambda: None, scale) for n, p in pairs]
        )

    async def finish(boss: aiompq.Boss) -> list[Outcome]:
        unbroken = await outcomes(boss, False, 0)
        assert not any(outcome.balance for outcome in unbroken)
        check_equal(await outcomes(boss, True, 8), unbroken, "the resumed run")
        return unbroken

    async def repeat(boss: aiompq.Boss) -> None:
        async with boss.events() as events:
            check_equal(await outcomes(boss, True, 9), unbroken, "the finished journal")
        ran = [event async for event in events if isinstance(event, aiompq.JobStarted)]
        assert not ran, "a finished journal ran jobs"
        changed = await outcomes(boss, False, 0, seeds[:1], scale=2)
        try:
            with mock.patch.object(logging.getLogger("aiompq"), "disabled", True):
                assert await outcomes(boss, True, 9, seeds[:1], scale=2) == changed, "stale results"
        except* aiompq.JournalError:
            pass  # a changed program may be refused, or warned that its order is lost

    unbroken = aiompq.run(finish, **options)
    aiompq.run(repeat, **options)


def in_memory(seeds: range, folder: Path) -> None:
    async def stopped(boss: aiompq.Boss, attempt: int) -> None:
        with anyio.CancelScope() as scope:
            await break_off(boss, seeds, folder, attempt, scope.cancel)

    rng = random.Random(seeds[0])
    backend: Any = "trio" if seeds[0] % 5 == 0 else "asyncio"
    for attempt in range(1, rng.randint(2, 4)):
        aiompq.run(stopped, attempt, local_workers=rng.randint(1, 4), backend=backend)
        if (path := folder / str(seeds[0])).exists() and rng.random() < 0.5:
            sightings_beside(path).unlink(missing_ok=True)
            with closing(sqlite3.connect(path)) as db, db, suppress(sqlite3.OperationalError):
                (last,) = db.execute("SELECT max(batch) FROM log").fetchone()
                db.execute("DELETE FROM log WHERE batch > ?", [(last or 0) - rng.randint(1, 4)])
    finish_and_compare(seeds, folder, local_workers=rng.randint(1, 4), backend=backend)
    try_executors(seeds, folder)


def try_executors(seeds: range, folder: Path) -> None:
    with aiompq.start() as is_boss:
        for seed in seeds:
            if is_boss and seed % FOR_EACH_EXECUTOR == 0:
                check_that_it_retraces(seed, folder / f"executor {seed}")


def on_ranks(seeds: range, folder: Path) -> None:
    rng = random.Random(seeds[0])
    command = "-m", "tests.resuming", "here", seeds[0], len(seeds), folder
    for attempt, name in enumerate(rng.sample(["SIGTERM", "SIGKILL"] * 2, 3), 1):
        outcome = launch(rng.randint(2, 6), *command, attempt, name, limit=90)
        assert outcome.status != 0 and "Error" not in outcome.err, outcome.err
    outcome = launch(rng.randint(2, 6), *command, limit=150)
    assert (outcome.status, outcome.err) == (0, ""), outcome.err


def here(first: str, length: str, folder: str, attempt: str = "", name: str = "") -> None:
    seeds = range(int(first), int(first) + int(length))
    if not attempt:
        finish_and_compare(seeds, Path(folder))
        return try_executors(seeds, Path(folder))

    def stop() -> None:
        os.kill(os.getpid(), getattr(signal, name))

    aiompq.run(break_off, seeds, Path(folder), int(attempt), stop, name == "SIGKILL")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=["memory", "ranks"])
    parser.add_argument("--programs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="that of the first program")
    args = parser.parse_args()
    test, step = (in_memory, 1) if args.where == "memory" else (on_ranks, PER_LAUNCH)
    seeds, began, failed = range(args.seed, args.seed + args.programs), time.monotonic(), 0
    warnings: list[logging.LogRecord] = []
    logging.getLogger("aiompq").addFilter(warnings.append)
    for start in range(0, len(seeds), step):
        warnings.clear()
        with tempfile.TemporaryDirectory() as folder:
            try:
                test(seeds[start : start + step], Path(folder))
                assert not warnings, warnings[0].getMessage()
            except Exception:
                failed += 1
                print(f"seed {seeds[start]} FAILED: {traceback.format_exc()[-1500:]}", flush=True)
    print(f"{len(seeds)} programs, {failed} failed, {time.monotonic() - began:.0f} s")
    sys.exit(failed > 0)


if __name__ == "__main__":
    write_often()
    here(*sys.argv[2:]) if sys.argv[1:2] == ["here"] else main()
