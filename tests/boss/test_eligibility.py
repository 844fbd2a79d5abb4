"""Where a job may run: sets of ranks, retries elsewhere, and retired workers."""

import json
import os
import time
from collections import Counter

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Job
from aiompq._boss.journal.file import read_counts
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, ask
from tests.boss.test_wide import is_first, is_last
from tests.scenarios import Gates, boom, collect, echo, rank, scenario, until, wait_at


def slow_rank():
    time.sleep(0.01)
    return rank()


def submit_to(ranks):
    aiompq.current_worker().submit(Job(slow_rank).options(worker=ranks))


@scenario
async def test_a_job_runs_on_any_of_its_ranks(boss):
    gates = Gates(boss)
    async with boss.queue([Job(wait_at).options(worker=[1, 3])] * 3) as queue:
        await gates.arrived(2)
        assert await boss.call(Job(rank)) == 2
        gates.open()
        await collect(queue)
    for ranks in ({2, 3}, range(2, 4), np.array([3, 2]), (n for n in (2, 3))):
        assert set(await boss.run_jobs([Job(slow_rank).options(worker=ranks)] * 6)) <= {2, 3}
    assert set(await boss.run_jobs([Job(submit_to, [1, 2])] * 6)) <= {1, 2}
    with pytest.raises(ValueError, match="pinned to rank 999, but the workers are 1 to"):
        await boss.call(Job(rank).options(worker=[1, 999]))


def test_the_forms_of_a_set_of_ranks():
    job = Job(rank)
    assert job.options(worker=[2]) == job.options(worker=2) == job.options(worker=np.array(2))
    assert hash(job.options(worker=[1, 2])) == hash(job.options(worker=(2, 1, 2)))
    for bad in ([], "12", [1.0, 2.0]):
        with pytest.raises((TypeError, ValueError)):
            job.options(worker=bad)


@scenario
async def test_priorities_count_across_sets_of_ranks(boss):
    gates = Gates(boss)
    boss.retire(3)
    for other in range(4, boss.info().workers + 1):
        boss.retire(other)
    async with boss.queue([Job(wait_at, n).options(worker=n) for n in (1, 2)]) as queue:
        await gates.arrived(2)
        for priority, ranks in enumerate([[1, 2], None, 1, [1, 3], None, [1, 2]], 1):
            queue.submit(Job(echo, priority).options(priority, ranks))
        assert queue.ceiling == 6
        gates.open(1)
        assert [await anext(queue) for _ in range(6)] == [6, 5, 4, 3, 2, 1]
        gates.open(2)


def analyse(n, bad_ranks):
    if rank() in bad_ranks:
        raise OSError("stale file handle")
    time.sleep(0.005)
    return n


@scenario
async def test_a_bad_worker_does_not_get_the_retries(boss):
    for bad_ranks in ([1], [1, 2]):
        jobs = [Job(analyse, n, bad_ranks).options(retries=len(bad_ranks)) for n in range(60)]
        assert sorted(await boss.run_jobs(jobs)) == list(range(60))


@scenario
async def test_a_retry_returns_to_a_worker_only_when_it_has_failed_on_all(boss):
    async with boss.events() as events:
        with pytest.raises(ValueError):
            await boss.call(Job(boom).options(worker=[1, 2], retries=4))
    ranks = [event.rank async for event in events if isinstance(event, aiompq.JobFailed)]
    assert len(ranks) == 5
    assert set(ranks[:2]) == set(ranks) == {1, 2}


def fail_once(path):
    return boom() if attempt(path) == 1 else rank()


@scenario
async def test_a_retry_does_not_wait_for_a_worker_that_waits_for_it(boss, tmp_path):
    job = Job(fail_once, tmp_path / "runs").options(worker=[1, 2], retries=1)
    boss.on(Note)(lambda note: boss.call(job))
    assert await boss.call(Job(ask, "run it").options(worker=1)) == 2


@scenario
async def test_a_retired_worker_finishes_its_job_and_gets_no_other(boss):
    gates = Gates(boss)
    workers = boss.info().workers
    jobs = [Job(wait_at, "gate", "running").options(worker=1), Job(rank).options(worker=1)]
    async with boss.queue(jobs, "collect") as queue:
        await gates.arrived(1)
        boss.retire(1)
        boss.retire(1)
        await until(lambda: queue.failures)
        gates.open()
        assert await collect(queue) == ["running"]
    (failure,) = queue.failures
    assert isinstance(failure.error, aiompq.WorkerLostError)
    assert "pinned to rank 1, which is retired" in str(failure.error)
    assert 1 not in await boss.run_jobs([Job(slow_rank)] * 20)
    assert await boss.broadcast(Job(rank)) == list(range(2, workers + 1))
    assert await boss.call(Job(rank).options(worker=[1, 2])) == 2
    assert boss.info() == aiompq.Info(0, 0, workers)
    with pytest.raises(ValueError, match="cannot retire rank 0"):
        boss.retire(0)


def rank_after_the_gate():
    return wait_at(value=rank())


@scenario
async def test_a_retired_worker_returns_the_job_that_was_sent_ahead(boss):
    """No worker runs out of jobs before the gate opens, so only the retirement recalls one."""
    gates = Gates(boss)
    workers = boss.info().workers
    async with boss.queue([Job(rank_after_the_gate)] * 6 * workers) as queue:
        await gates.arrived(workers)
        boss.retire(1)
        gates.open()
        ranks = await collect(queue)
    assert len(ranks) == 6 * workers
    assert ranks.count(1) == 1


@scenario
async def test_a_retry_that_waits_for_a_worker_goes_on_when_that_is_retired(boss, tmp_path):
    gates = Gates(boss)
    async with boss.queue([Job(wait_at).options(worker=1)]) as queue:
        await gates.arrived(1)
        async with boss.events() as events:
            queue.submit(Job(fail_once, tmp_path / "runs").options(worker=[1, 2], retries=1))
            while not isinstance(await anext(events), aiompq.JobFailed):
                pass
        boss.retire(1)
        assert await anext(queue) == 2
        gates.open()


@scenario
async def test_with_every_worker_retired_jobs_fail_and_a_journal_keeps_them(boss, tmp_path):
    gates = Gates(boss)
    workers = boss.info().workers
    jobs = [Job(wait_at, "gate", n) for n in range(3 * workers)]
    async with boss.queue(jobs, "collect", journal=tmp_path / "j") as queue:
        await gates.arrived(workers)
        for each in range(1, workers + 1):
            boss.retire(each)
        await until(lambda: len(queue.failures) == 2 * workers)
        gates.open()
        assert len(await collect(queue)) == workers
    assert all("no worker is left" in str(failure.error) for failure in queue.failures)
    assert Counter(entry.error for entry in aiompq.read_journal(tmp_path / "j")) == {None: workers}
    assert read_counts(tmp_path / "j").pending == 2 * workers
    for work in (boss.call(Job(rank)), boss.broadcast(Job(rank)), boss.map(abs, range(5000))):
        with pytest.raises(aiompq.WorkerLostError):
            await work


@scenario
async def test_a_handler_that_waits_for_retired_workers_is_a_deadlock(boss):
    for each in range(2, boss.info().workers + 1):
        boss.retire(each)
    boss.on(Note)(lambda note: boss.call(Job(rank)))
    with pytest.raises(aiompq.AiompqError, match="deadlock"):
        await boss.call(Job(ask, "run it"))


async def test_a_retired_worker_stays_so_when_its_child_is_replaced():
    async with aiompq.open_boss(local_workers=2, max_tasks_per_child=1) as boss:
        gates = Gates(boss)
        async with boss.queue([Job(wait_at).options(worker=1)]) as queue:
            await gates.arrived(1)
            boss.retire(1)
            gates.open()
            await collect(queue)
        await anyio.sleep(0)
        assert await boss.run_jobs([Job(rank)] * 4) == [2] * 4


def keep_the_second_rank():
    worker = aiompq.current_worker()
    if is_first():
        worker.tell(Note(worker.rank))
    while is_last():
        time.sleep(0.01)


@scenario(grace=1)
async def test_a_wide_job_times_out_although_its_first_rank_is_retired(boss):
    workers = boss.info().workers
    boss.on(Note)(lambda note: boss.retire(note.value))
    with pytest.raises(aiompq.JobTimeout):
        await boss.call(Job(keep_the_second_rank).options(ranks=2, timeout=0.3))
    assert boss.info().workers == workers


def crash_on_the_first_worker(n):
    if rank() == 1:
        os._exit(3)
    time.sleep(0.3)
    return n


async def test_a_job_with_retries_leaves_a_worker_whose_process_has_crashed(tmp_path):
    async with aiompq.open_boss(local_workers=2, processes=True, status=tmp_path / "s") as boss:
        jobs = [Job(crash_on_the_first_worker, n).options(retries=1) for n in range(5)]
        assert sorted(await boss.run_jobs(jobs)) == list(range(5))
    assert 0 < json.loads((tmp_path / "s").read_text())["failures_by_rank"]["1"] <= 5
