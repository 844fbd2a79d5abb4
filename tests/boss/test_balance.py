"""Batching must not hold anything back. perf/bench.py measures how soon these things happen."""

import time

from aiompq import Job, current_worker
from tests.scenarios import Gates, block_until, collect, echo, rank, scenario, wait_at


def slow_if(n, slow, path):
    if n == slow:
        block_until(path)
    return n


@scenario
async def test_nothing_waits_for_a_slow_job_in_a_batch(boss, tmp_path):
    go, seen = tmp_path / "go", []
    async with boss.queue(Job(slow_if, n, 5000, go) for n in range(10_000)) as queue:
        async for n in queue:
            seen.append(n)
            if len(seen) == 9_999:
                go.touch()
    assert seen[-1] == 5000
    assert sorted(seen) == list(range(10_000))


def submit_and_block(path):
    for _ in range(99):
        current_worker().submit(Job(echo, None))
    current_worker().submit(Job(path.touch))
    block_until(path)
    return "done"


@scenario
async def test_a_child_starts_while_its_parent_computes(boss, tmp_path):
    assert await boss.run_jobs([Job(submit_and_block, tmp_path / "child")]) == ["done"]


def meet(folder):
    if folder:
        (folder / str(rank())).touch()
        for other in "123":
            block_until(folder / other)


@scenario
async def test_long_jobs_spread_right_after_tiny_ones(boss, tmp_path):
    await boss.map(meet, [None] * 20_000)
    assert await boss.map(meet, [tmp_path] * 3) == [None] * 3


def count_run(n):
    current_worker().state.setdefault("ran", []).append(n)
    if n % 997 == 0:
        time.sleep(0.03)


@scenario
async def test_returned_jobs_run_exactly_once(boss):
    await boss.map(count_run, range(20_000))
    ran = await boss.broadcast(Job(lambda: current_worker().state.pop("ran", [])))
    assert sorted(n for own in ran for n in own) == list(range(20_000))


@scenario(batching=False)
async def test_without_batching_a_worker_holds_one_job(boss):
    await boss.map(echo, range(300))
    gates = Gates(boss)
    async with boss.queue([Job(wait_at)] * 20) as queue:
        await gates.arrived(3)
        assert boss._engine.scheduler.held == 3
        gates.open()
        await collect(queue)
