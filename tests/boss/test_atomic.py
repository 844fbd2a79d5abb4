import random
import time

import numpy as np
import pytest

from aiompq import AiompqError, Job, current_worker
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, tell
from tests.scenarios import boom, echo, scenario


def random_walk(path):
    first, array = attempt(path) == 1, np.zeros(9000)
    for step in range(3):
        array[:] = random.random()
        current_worker().submit(Job(np.max, array))
        tell(array[0])
        if first and step == 1:
            boom()


@scenario
async def test_an_atomic_job_may_differ_each_time(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    with pytest.raises(AiompqError, match="atomic=True"):
        await boss.run_jobs([Job(random_walk, tmp_path / "a").options(retries=2)])
    told.clear()
    results = await boss.run_jobs(
        [Job(random_walk, tmp_path / "b").options(retries=2, atomic=True)]
    )
    assert (len(set(results)), sorted(results)) == (3, sorted(told))


def count_leaves(depth):
    work, leaves = current_worker().local_queue([depth], count_leaves), 0
    for left in work:
        time.sleep(0.0005)
        leaves += not left
        for _ in range(2 if left else 0):
            work.push(left - 1)
    return leaves, current_worker().rank, current_worker()._runner.atomic


@scenario
async def test_its_local_queue_hands_on_everything_and_ends(boss):
    results = await boss.run_jobs([Job(count_leaves, 8).options(atomic=True)])
    leaves, ranks, atomic = zip(*results, strict=True)
    assert (sum(leaves), len(set(ranks)) > 1, all(atomic)) == (256, True, True)


def submit_in_another_order(path):
    again = attempt(path) > 1
    for name in reversed("abc") if again else "abc":
        current_worker().submit(Job(lambda *, name=name: echo(name)))
        again or boom()


@scenario
async def test_a_retry_tells_its_lambdas_apart(boss, tmp_path):
    job = Job(submit_in_another_order, tmp_path / "a").options(retries=1)
    assert sorted(await boss.run_jobs([job])) == ["a", "b", "c"]
