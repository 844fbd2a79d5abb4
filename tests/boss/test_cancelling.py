import asyncio
import itertools
import os
import sys
import time

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Info, Job, JobCancelled, current_worker
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import WORKERS, Gates, block_until, collect, echo, scenario, until, wait_at

CALLS = {
    "check": lambda worker: worker.check_cancelled(),
    "submit": lambda worker: worker.submit(Job(time.sleep, 0)),
    "tell": lambda worker: worker.tell(Note(0)),
    "ask": lambda worker: worker.ask(Note(0)),
    "info": lambda worker: worker.info(),
    "auto": lambda worker: [time.sleep(0.01) for _ in worker.local_queue([0], echo)],
    "fixed": lambda worker: [time.sleep(0.01) for _ in worker.local_queue([0, 0], echo, 9)],
}


def call_until_cancelled(name, folder):
    try:
        (folder / f"{name} began").touch()
        while True:
            CALLS[name](current_worker())
            time.sleep(0.001)
    except JobCancelled:
        (folder / name).touch()
        return "stale"


@scenario
async def test_every_worker_call_raises_in_a_withdrawn_job(boss, tmp_path):
    boss.on(Note)(echo)
    for name in CALLS:
        async with boss.queue() as queue:
            job = queue.submit(Job(call_until_cancelled, name, tmp_path))
            await until((tmp_path / f"{name} began").exists)
            queue.cancel(job)
            await until((tmp_path / name).exists)
            assert await collect(queue) == []


@scenario
async def test_a_withdrawn_job_never_starts_and_the_others_do(boss, tmp_path):
    gates = Gates(boss)
    async with boss.queue([Job(wait_at)] * WORKERS) as queue:
        await gates.arrived(WORKERS)
        ids = [queue.submit(Job((tmp_path / str(n)).touch)) for n in range(3)]
        ids += [queue.submit(Job(echo, n)) for n in range(5)]
        for job in (ids[1], ids[5], ids[5], 10**9):
            queue.cancel(job)
        assert boss.info().queued == 6
        gates.open()
        assert sorted(await collect(queue)) == [0, 1, 3, 4]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "2"]


@scenario
async def test_leaving_a_queue_withdraws_its_jobs_and_cancels_its_handlers(boss, tmp_path):
    gates = Gates(boss)
    async with boss.queue([Job(wait_at)] * WORKERS + [Job((tmp_path / "x").touch)] * 9) as queue:
        await gates.arrived(WORKERS)
        with anyio.move_on_after(0.01):
            await anext(queue)
    await until(lambda: boss.info() == Info(0, 0, WORKERS))
    boss.on(Note)(lambda note: note.value)
    assert await boss.broadcast(Job(ask, 1)) == [1] * WORKERS
    assert not list(tmp_path.iterdir())


@scenario
async def test_a_queue_can_be_used_again_after_cancel(boss):
    async with boss.queue(Job(time.sleep, 0.001) for _ in itertools.count()) as queue:
        await until(lambda: boss.info().busy)
        queue.cancel()
        queue.submit(Job(echo, "fresh"))
        assert await collect(queue) == ["fresh"]


@scenario
async def test_an_unread_queue_warns(boss):
    with pytest.warns(RuntimeWarning, match="without being read"):
        async with boss.queue([Job(echo, 1)]):
            pass


def noisy(n):
    tell(n)
    current_worker().submit(Job(np.ones, 200_000))
    return np.full(200_000, ask(n))


async def everything(boss):
    async def handle(note):
        await anyio.sleep(0)
        return note.value

    boss.on(Note)(handle)
    shared = await boss.share(np.ones(200_000))
    await boss.call(Job(noisy, 1))
    await boss.map(noisy, range(3))
    async with boss.queue(Job(noisy, n) for n in range(3)) as queue:
        await queue.for_each(lambda result: anyio.sleep(0))
    await boss.broadcast(Job(noisy, 2))
    await shared.release()


async def assert_clean(boss):
    assert await boss.run_jobs([Job(echo, "own")] * 5) == ["own"] * 5
    await until(lambda: boss.info() == Info(0, 0, WORKERS))


class CancelAtAwait:
    """Runs a coroutine, and calls `cancel` as it suspends for the n-th time."""

    def __init__(self, coroutine, n, cancel):
        self.coroutine, self.n, self.cancel = coroutine, n, cancel

    def __await__(self):
        resume, value = self.coroutine.send, None
        for step in itertools.count():
            try:
                suspended = resume(value)
            except StopIteration:
                return step <= self.n
            if step == self.n:
                self.cancel()
            try:
                resume, value = self.coroutine.send, (yield suspended)
            except BaseException as error:
                resume, value = self.coroutine.throw, error


async def with_scope(coroutine, n):
    with anyio.CancelScope() as scope:
        return await CancelAtAwait(coroutine, n, scope.cancel)


async def natively(coroutine, n):
    async def body():
        return await CancelAtAwait(coroutine, n, task.cancel)

    task = asyncio.ensure_future(body())
    await asyncio.wait([task])
    return not task.cancelled() and task.result()


@scenario
async def test_cancellation_at_every_await(boss):
    for cancelling in [with_scope] + [natively] * (asyncio._get_running_loop() is not None):
        for n in itertools.count():
            finished = await cancelling(everything(boss), n)
            await assert_clean(boss)
            if finished:
                break
        assert n > 5


def spin(folder):
    try:
        (folder / "began").touch()
        while True:
            time.sleep(0.001)
    finally:
        (folder / "began").unlink()


@pytest.mark.parametrize("cancelling", [with_scope, natively])
async def test_a_boss_closes_whenever_it_is_cancelled(cancelling, tmp_path, capfd):
    async def whole_life():
        async with aiompq.open_boss() as boss, boss.queue([Job(spin, tmp_path)]) as queue:
            while not (tmp_path / "began").exists():
                await asyncio.to_thread(time.sleep, 0.02)
            queue.cancel()

    for n in range(12):
        await cancelling(whole_life(), n)
        assert not (tmp_path / "began").exists()
    assert capfd.readouterr().err == ""


async def test_a_call_that_outlives_its_boss_fails():
    async with aiompq.open_boss() as boss:
        gates = Gates(boss)
        call = asyncio.ensure_future(boss.call(Job(wait_at)))
        await gates.arrived(1)
    with pytest.raises(RuntimeError, match="closed"):
        await call


async def test_a_stray_cancellation_in_a_handler_or_an_input_is_an_error():
    async def cancelled(*_):
        raise asyncio.CancelledError

    async def jobs():
        yield await cancelled()

    async with aiompq.open_boss() as boss:
        boss.on(Note)(cancelled)
        for attempt in (boss.call(Job(ask, 0)), boss.run_jobs(jobs())):
            with pytest.raises(aiompq.AiompqError, match="was cancelled"):
                await attempt


def block(reading, began):
    began.touch()
    os.read(reading, 1)


@pytest.mark.skipif(
    sys.gettrace() is not None and sys.version_info < (3, 12),
    reason="traced threads of CPython 3.11 stand still until the exception has landed",
)
async def test_a_thread_that_cannot_be_interrupted_is_left_behind(capfd, tmp_path):
    reading, writing = os.pipe()
    job = Job(block, reading, tmp_path / "began")
    async with aiompq.open_boss(grace=0.1) as boss, boss.queue([job]) as queue:
        await until((tmp_path / "began").exists)
        await anyio.sleep(0.1)
        queue.cancel()
    assert "rank 1" in capfd.readouterr().err
    os.close(writing)
    os.close(reading)


def clean_up_slowly(folder, name):
    (folder / f"{name} began").touch()
    try:
        block_until(folder / "never")
    finally:
        (folder / "cleaning up").touch()
        block_until(folder / "closed")


async def test_no_job_starts_behind_one_that_is_cleaning_up_as_the_boss_closes(tmp_path):
    async def release_it():
        await anyio.sleep(0.3)
        (tmp_path / "closed").touch()

    first = Job(clean_up_slowly, tmp_path, "first").options(timeout=0.1)
    async with aiompq.open_boss() as boss, boss.queue([first], errors="collect") as queue:
        await until((tmp_path / "cleaning up").exists)
        for name in range(4):
            queue.submit(Job(clean_up_slowly, tmp_path, name))
        with anyio.move_on_after(0.1):
            await anext(queue)
        releasing = asyncio.ensure_future(release_it())
    await releasing
    assert [path.name for path in tmp_path.glob("* began")] == ["first began"]
