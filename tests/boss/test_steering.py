"""Priorities, pins and local queues that shed by themselves."""

import time

from aiompq import Job, current_worker
from tests.scenarios import Gates, collect, echo, rank, scenario, wait_at

PRIORITIES = [0, 5, -1, 5, 2.5, 0]
IN_ORDER = [1, 3, 4, 0, 5, 2]


def prioritised():
    return [Job(echo, n).options(priority=priority) for n, priority in enumerate(PRIORITIES)]


def submit_prioritised():
    for job in prioritised():
        current_worker().submit(job)


@scenario(batching=False)
async def test_priorities_are_exact_without_batching(boss):
    gates = Gates(boss)
    async with boss.queue([Job(wait_at)] * 2) as others:
        await gates.arrived(2)
        assert await boss.run_jobs(prioritised()) == IN_ORDER
        assert await boss.run_jobs([Job(submit_prioritised)]) == IN_ORDER
        many = [Job(echo, "low")] * 1500 + [Job(echo, "high").options(priority=1)]
        assert (await boss.run_jobs(many))[0] == "high"
        gates.open()
        await collect(others)


def submit_pinned(target):
    for _ in range(300):
        current_worker().submit(Job(rank).options(worker=target))


@scenario
async def test_pinned_jobs_run_on_their_rank_only(boss):
    for target in (1, 2, 3):
        assert await boss.call(Job(rank).options(worker=target)) == target
        assert await boss.run_jobs([Job(submit_pinned, target)]) == [target] * 300


def explore(item):
    """Goes on until all three workers have been given something."""
    folder, number = item
    work, seen = current_worker().local_queue([item], explore), []
    (folder / str(rank())).touch()
    for _, number in work:
        seen.append(number)
        time.sleep(0.001)
        if number.bit_length() < 12 and len(list(folder.iterdir())) < 3:
            work.push((folder, 2 * number))
            work.push((folder, 2 * number + 1))
    return seen


@scenario
async def test_a_local_queue_feeds_idle_workers(boss, tmp_path):
    seen = [n for part in await boss.run_jobs([Job(explore, (tmp_path, 1))]) for n in part]
    assert len(list(tmp_path.iterdir())) == 3
    assert len(seen) == len(set(seen))
    assert all(n == 1 or {n // 2, n ^ 1} <= set(seen) for n in seen)


def countdown(depth):
    work = current_worker().local_queue([depth], countdown)
    for left in work:
        for _ in range(2 if left else 0):
            work.push(left - 1)
    return "job"


@scenario(mpi=False, local_workers=1)
async def test_a_lone_worker_sheds_nothing(boss):
    assert await boss.run_jobs([Job(countdown, 16)]) == ["job"]
