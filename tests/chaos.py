"""Kills workers, or the whole job, at seeded random moments, and checks the published counts.

`workers` needs Open MPI 5. `children` kills worker processes under a launcher, and `alone` without
one; every other such run also recycles its children. A run counts only if its kills have landed
while the tree was being searched. One that was missed is checked too, and tried again.
"""

from __future__ import annotations

import argparse
import json
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil

import aiompq
from aiompq import Job
from aiompq._boss.journal.file import read_counts
from examples import queens, uts
from tests.launching import ULFM, Launch

PUBLISHED = {"queens": 14_200, "T3": [4_112_897, 1_572, 3_599_034]}
# About how long the search takes on six workers and two cores.
SECONDS = {"queens": 1.5, "T3": 3.0}
# Each child takes a while to start. The queens make about 30 jobs, and T3 about 1,000.
JOBS_PER_CHILD = {"queens": [2, 3, 5], "T3": [50, 100, 200]}


def slow_down_queens() -> None:
    """At full speed it ends before the journal has been written twice."""
    extend, nodes = queens.extend, count()

    def drowsy(placement: queens.Placement, push: Callable[[queens.Placement], None]) -> int:
        if next(nodes) % 500 == 0:
            time.sleep(0.005)
        return extend(placement, push)

    queens.extend = drowsy


async def search(boss: aiompq.Boss, tree: str, journal: str | None) -> None:
    print(json.dumps(await boss.broadcast(Job(os.getpid))), "\nsearching", flush=True)
    work = (
        queens.main(boss, 12, None, journal)
        if tree == "queens"
        else uts.main(boss, uts.TREES[tree], None, journal)
    )
    print(json.dumps({"answer": await work, "workers": boss.info().workers}), flush=True)


def finish(running: Launch, tree: str) -> int:
    """Returns how many workers were alive at the end."""
    outcome = running.finish()
    assert outcome.status == 0, outcome
    report = json.loads(outcome.out.splitlines()[-1])
    assert report["answer"] == PUBLISHED[tree], outcome
    return int(report["workers"])


def kill_workers(tree: str, rng: random.Random) -> bool:
    with Launch(7, "-m", "tests.chaos", "here", tree, flags=ULFM, limit=90) as running:
        running.wait_for("searching")
        victims = rng.sample(json.loads(running.output().splitlines()[0]), rng.randint(1, 3))
        began = time.monotonic()
        for pid, moment in zip(victims, sorted(rng.random() for _ in victims), strict=True):
            time.sleep(max(0, began + 0.85 * moment * SECONDS[tree] - time.monotonic()))
            if "answer" not in running.output():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        return finish(running, tree) == 6 - len(victims)


def kill_processes(ranks: int, recycles: bool, tree: str, rng: random.Random) -> bool:
    """Twice, some of three: a job that was running at three deaths would rightly fail."""
    env, kills = {"AIOMPQ_PROCESSES": "1", "AIOMPQ_LOCAL_WORKERS": "3"}, 0
    if recycles:
        env["AIOMPQ_MAX_TASKS_PER_CHILD"] = str(rng.choice(JOBS_PER_CHILD[tree]))
    with Launch(ranks, "-m", "tests.chaos", "here", tree, env=env, limit=90) as running:
        running.wait_for("searching")
        for _ in range(2):
            time.sleep(0.4 * rng.random() * SECONDS[tree])
            children = []
            for process in running.processes():
                with suppress(psutil.Error):
                    children += [process] * ("spawn_main" in " ".join(process.cmdline()))
            for child in rng.sample(children, min(len(children), rng.randint(1, 3))):
                with suppress(psutil.Error):
                    child.kill()
                    kills += 1
        noticed = finish(running, tree) == 3 and running.errors().count("is replaced")
        assert noticed <= kills, running.errors()
        # A kill may find a child that has run its last job, and is then no death.
        return noticed > 1 if recycles else noticed == kills > 1


def kill_everything(tree: str, rng: random.Random) -> bool:
    sizes, landed = rng.sample(range(3, 9), 4), 0
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder, "journal")
        command = "-m", "tests.chaos", "here", tree, journal
        for ranks in sizes[: rng.randint(2, 3)]:
            with Launch(ranks, *command, limit=90) as running:
                running.wait_for("searching")
                time.sleep(0.25 + rng.random() * SECONDS[tree] / 4)
                running.process.kill()
                running.kill()
                assert "Error" not in running.errors(), running.errors()
                written = journal.exists() and journal.stat().st_size
                landed += bool(written and read_counts(str(journal)).pending)
        with Launch(sizes[-1], *command, limit=90) as running:
            finish(running, tree)
    return landed >= 2


def run_once(mode: str, tree: str, seed: int, recycles: bool) -> bool:
    rng = random.Random(seed)
    if mode == "workers":
        return kill_workers(tree, rng)
    if mode == "everything":
        return kill_everything(tree, rng)
    return kill_processes(4 if mode == "children" else 0, recycles, tree, rng)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["workers", "everything", "children", "alone"])
    parser.add_argument("tree", choices=PUBLISHED)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    exact = wrong = missed = 0
    for seed in range(args.seed, args.seed + 3 * args.runs + 5):
        if exact + wrong == args.runs:
            break
        try:
            landed = run_once(args.mode, args.tree, seed, recycles=(exact + wrong) % 2 == 0)
            exact, missed = exact + landed, missed + (not landed)
        except (AssertionError, RuntimeError, TimeoutError) as error:
            wrong += 1
            print(f"seed {seed} FAILED: {error!r}", flush=True)
    print(
        f"{exact} of {args.runs} exact; {missed} more were exact, but a kill came too early or late"
    )
    sys.exit(exact != args.runs)


if __name__ == "__main__":
    if sys.argv[1:2] == ["here"]:
        aiompq.run(search, *[*sys.argv[2:], None][:2], initializer=slow_down_queens)
    else:
        main()
