import time

import pytest

from aiompq import AiompqError, Job, JobTimeout, current_worker
from tests.boss.test_tasks import Note, tell
from tests.scenarios import boom, collect, echo, scenario


def attempt(path):
    """How often this has been called with this path."""
    with path.open("a") as file:
        file.write("x")
        return file.tell()


def flaky(path, successful_attempt):
    number, worker = attempt(path), current_worker()
    names = ["a", "b", "b", "c"][: number + 1]
    for name in names[:: (-1) ** number]:
        # Equal sets that iterate, and so pickle, differently.
        worker.submit(Job(echo, (name, set([0, 8, 16][:: (-1) ** number]))))
        tell(name)
    if number < successful_attempt:
        boom()


@scenario
async def test_a_retried_job_has_each_effect_once(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    results = await boss.run_jobs([Job(flaky, tmp_path / "a", 3).options(retries=2)])
    assert sorted(name for name, _ in results) == sorted(told) == ["a", "b", "b", "c"]
    with pytest.raises(ValueError, match="boom"):
        await boss.call(Job(flaky, tmp_path / "b", 3).options(retries=1))
    assert (tmp_path / "b").read_text() == "xx"


def fickle(path):
    number = attempt(path)
    current_worker().submit(Job(echo, number))
    if number == 1:
        boom()


@scenario
async def test_a_job_that_changes_its_mind_is_an_error(boss, tmp_path):
    with pytest.raises(AiompqError, match="fickle behaved differently"):
        await boss.run_jobs([Job(fickle, tmp_path / "a").options(retries=5)])
    assert (tmp_path / "a").read_text() == "xx"


def tell_leaves(node, path=None):
    work, shed = current_worker().local_queue([node], tell_leaves), False
    number, expected = attempt(path) if path else 9, 1
    for node in work:
        shed |= len(work) != expected - 1
        time.sleep(0.0005)
        if node >= 256:
            tell(node)
            if number < 3 and (shed or not len(work)):
                boom()
        else:
            work.push(2 * node)
            work.push(2 * node + 1)
        expected = len(work)


@scenario
async def test_a_local_queue_sheds_again_where_it_did_before(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    await boss.call(Job(tell_leaves, 1, tmp_path / "a").options(retries=2))
    assert sorted(told) == list(range(256, 512))


def stubborn(path, slow_attempts):
    try:
        if attempt(path) <= slow_attempts:
            while True:
                try:  # noqa: SIM105
                    time.sleep(0.005)
                except Exception:
                    pass
        return "in time"
    finally:
        path.with_suffix(".clean").touch()


@scenario
async def test_a_time_out_interrupts_the_job(boss, tmp_path):
    jobs = [Job(stubborn, tmp_path / "a", 9).options(timeout=0.2), Job(echo, 1).options(timeout=60)]
    async with boss.queue(jobs, errors="collect") as queue:
        assert await collect(queue) == [1]
    (failure,) = queue.failures
    assert isinstance(failure.error, JobTimeout)
    assert "in stubborn" in str(failure.error.__cause__)
    assert (tmp_path / "a.clean").exists()
    assert (
        await boss.call(Job(stubborn, tmp_path / "b", 1).options(timeout=0.3, retries=9))
        == "in time"
    )
    assert boss.info().workers == 3
