"""A queue's phase lasts until it has been read to its end. A resume keeps the order across them.

A coroutine that submits in its own time may come before that end in one run, and after it in
the next.
"""

import time

import anyio
import pytest

import aiompq
from aiompq import Job
from tests.scenarios import collect


def echo_after(seconds, value):
    time.sleep(seconds)
    return value


def job(value, seconds=0):
    return Job(echo_after, seconds, value)


@pytest.fixture
def run(tmp_path, caplog):
    async def run_on_the_journal(program, *args):
        async with (
            aiompq.open_boss(local_workers=2) as boss,
            boss.queue(journal=tmp_path / "j") as queue,
        ):
            results = await program(queue, *args)
        assert "old order" not in caplog.text
        return results

    return run_on_the_journal


async def submit_late(queue, jobs, delay):
    await anyio.sleep(delay)
    for each in jobs:
        queue.submit(each)


async def read_while_submitting(queue, jobs, delay):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(submit_late, queue, jobs, delay)
        results = await collect(queue)
    return results + await collect(queue)


async def one_after_the_other(queue, *phases):
    results = []
    for jobs in phases:
        for each in jobs:
            queue.submit(each)
        results += await collect(queue)
    return results


async def with_no_end_between(queue, first, second):
    for each in first:
        queue.submit(each)
    queue.submit(second[0])
    return await read_while_submitting(queue, second[1:], delay=0.1)


async def test_a_phase_that_begins_early_keeps_its_order(run):
    phases = [job("first")], [job("slow", 0.5), job("quick")]
    first = await run(one_after_the_other, *phases)
    assert await run(with_no_end_between, *phases) == first


async def test_what_was_added_to_a_phase_precedes_one_that_begins_early(run):
    await run(one_after_the_other, [job("old")], [job("late")])
    more = [job("old"), job("new")]
    second = await run(one_after_the_other, more, [job("late")])
    assert second == ["old", "new", "late"]
    assert await run(with_no_end_between, more, [job("late")]) == second


async def test_what_came_after_an_early_phase_waits_for_it_next_time(run):
    async def with_a_delay(queue):
        for each in more:
            queue.submit(each)
        return await read_while_submitting(queue, [job("late")], delay=0.2)

    await run(one_after_the_other, [job("old")], [job("late")])
    more = [job("old"), job("new")]
    second = await run(with_no_end_between, more, [job("late")])
    assert second == ["old", "late", "new"]
    assert await run(with_a_delay) == second


async def test_a_new_job_waits_for_the_old_ones_of_its_phase(run):
    async def new_job_first(queue):
        queue.submit(job("first"))
        results = await collect(queue)
        queue.submit(job("new"))
        return results + await read_while_submitting(queue, [job("old")], delay=0.2)

    await run(one_after_the_other, [job("first")], [job("old")])
    second = await run(new_job_first)
    assert await run(new_job_first) == second


async def test_a_result_in_the_middle_of_a_replay_comes_there_again(run):
    async def read_slowly(queue):
        queue.submit(job("first"))
        queue.submit(job("quick"))
        queue.submit(job("slow", 0.3))
        results = [await anext(queue), await anext(queue)]
        for each in late:
            queue.submit(each)
        async for result in queue:
            results.append(result)
            await anyio.sleep(0.1)
        return results

    late = [job(number) for number in range(8)]
    await run(one_after_the_other, [job("first")], late)
    second = await run(read_slowly)
    assert await run(read_slowly) == second
    assert await run(read_slowly) == second


async def test_a_job_that_had_come_after_a_cancel_keeps_its_result_if_it_comes_before(run):
    async def cancelling(queue, is_early):
        queue.submit(job("first"))
        results = [await anext(queue)]
        if is_early:
            queue.submit(job("late"))
        queue.cancel()
        if not is_early:
            queue.submit(job("late"))
        return results + await collect(queue)

    assert await run(cancelling, False) == ["first", "late"]
    assert await run(cancelling, True) == ["first", "late"]


def fail_until(marker):
    if not marker.exists():
        raise OSError("the disk is full")
    return "written"


async def test_a_second_try_may_be_left_out_when_the_first_runs_again(tmp_path):
    async def try_twice(rerun_failed):
        jobs = [Job(fail_until, tmp_path / "mended")]
        async with (
            aiompq.open_boss(local_workers=1) as boss,
            boss.queue(jobs, "collect", journal=tmp_path / "j", rerun_failed=rerun_failed) as queue,
        ):
            results = await collect(queue)
            for failure in list(queue.failures):
                queue.submit(failure.job)
            return results + await collect(queue)

    assert await try_twice(rerun_failed=False) == []
    (tmp_path / "mended").touch()
    assert await try_twice(rerun_failed=True) == ["written"]
    assert await try_twice(rerun_failed=False) == ["written"]
