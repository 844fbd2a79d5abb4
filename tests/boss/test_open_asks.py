"""A run ends while the handler of an ask is at work, and is resumed."""

import math

import anyio
import pytest

import aiompq
from aiompq import Job
from aiompq._boss.tasks import deadlock
from tests.boss.test_tasks import Note, ask
from tests.scenarios import collect, until


def ask_unless(path):
    return "did not ask" if path.exists() else ask("for the reference")


async def by_call(boss, job, path):
    return await boss.call(job, journal=path)


async def by_queue(boss, job, path):
    async with boss.queue([job], journal=path) as queue:
        (value,) = await collect(queue)
    return value


async def run(form, folder, handle, workers=2, is_stopped=False):
    """If it `is_stopped`, that is as soon as the handler has begun."""
    async with aiompq.open_boss(local_workers=workers, grace=0.5) as boss:
        with anyio.fail_after(60), anyio.CancelScope() as scope:

            @boss.on(Note)
            async def on_note(note):
                if is_stopped:
                    scope.cancel()
                    await anyio.sleep_forever()
                return await handle(boss)

            return await form(boss, Job(ask_unless, folder / "no need"), folder / "j")


class Once:
    """The first ask computes the value, and later ones wait for it."""

    def __init__(self, compute):
        self._compute = compute
        self._is_ready = anyio.Event()
        self.asks = 0

    async def __call__(self, boss):
        self.asks += 1
        if self.asks == 1:
            self._value = await self._compute(boss)
            self._is_ready.set()
        await self._is_ready.wait()
        return self._value


@pytest.mark.parametrize("form", [by_call, by_queue])
async def test_the_handler_goes_on_while_its_job_asks_again(form, tmp_path, caplog):
    async def compute(boss):
        while once.asks < 2:
            await anyio.sleep(0.01)
        await anyio.sleep(0.2)
        journal = tmp_path / "j" if form is by_call else None
        return await boss.call(Job(abs, -42), journal=journal)

    await run(form, tmp_path, None, is_stopped=True)
    for _ in ("the resume", "the finished journal"):
        once = Once(compute)
        assert await run(form, tmp_path, once) == 42
    assert not caplog.records


@pytest.mark.parametrize("form", [by_call, by_queue])
async def test_the_handler_is_cancelled_when_its_job_has_ended(form, tmp_path):
    await run(form, tmp_path, None, is_stopped=True)
    (tmp_path / "no need").touch()
    for _ in ("the resume", "the finished journal"):
        assert await run(form, tmp_path, lambda boss: anyio.sleep_forever()) == "did not ask"


async def test_the_handler_is_cancelled_when_its_job_is_withdrawn(tmp_path):
    async def withdrawing(boss, job, path):
        async with boss.queue([job], journal=path) as queue:
            await has_begun.wait()
            queue.cancel()
            return await collect(queue)

    async def handle(boss):
        has_begun.set()
        await anyio.sleep_forever()

    has_begun = anyio.Event()
    await run(by_queue, tmp_path, None, is_stopped=True)
    assert await run(withdrawing, tmp_path, handle) == []


def with_a_time_out(form, seconds):
    return lambda boss, job, path: form(boss, job.options(timeout=seconds), path)


@pytest.mark.parametrize("form", [by_call, by_queue])
async def test_a_job_with_a_time_out_starts_after_its_old_handler(form, tmp_path):
    seen = []

    async def handle(boss):
        seen.append("begins")
        await anyio.sleep(0.3)
        seen.append("ends")
        return 42

    await run(form, tmp_path, None, is_stopped=True)
    assert await run(with_a_time_out(form, 50), tmp_path, handle) == 42
    assert seen == ["begins", "ends"] * 2


@pytest.mark.parametrize("form", [by_call, by_queue])
async def test_an_old_handler_that_is_stuck_costs_the_job_no_attempt(form, tmp_path):
    async def handle(boss):
        async with lock:
            if is_stuck.pop():
                await anyio.sleep_forever()
            return 42

    await run(form, tmp_path, None, is_stopped=True)
    for _ in ("the resume", "the finished journal"):
        lock = anyio.Lock()
        is_stuck = [False, True]
        assert await run(with_a_time_out(form, 1.5), tmp_path, handle) == 42


async def test_a_job_that_waits_for_its_old_handler_counts_and_can_be_dropped(tmp_path):
    async def pruning(boss, job, path):
        async with boss.queue([job.options(priority=5, timeout=50)], journal=path) as queue:
            await until(lambda: has_begun and queue.ceiling < math.inf)
            assert queue.ceiling == 5
            queue.floor = 5
            return await collect(queue)

    async def handle(boss):
        has_begun.append(True)
        await anyio.sleep_forever()

    has_begun = []
    await run(by_queue, tmp_path, None, is_stopped=True)
    assert await run(pruning, tmp_path, handle) == []
    assert len(has_begun) == 1


async def test_a_deadlock_behind_such_a_handler_is_explained(tmp_path, monkeypatch):
    async def compute(boss):
        while once.asks < 2:
            await anyio.sleep(0.01)
        return await boss.call(Job(abs, -42))

    monkeypatch.setattr(deadlock, "_PRESUMED_AFTER", 0)
    once = Once(compute)
    await run(by_call, tmp_path, None, is_stopped=True)
    with pytest.raises(aiompq.AiompqError, match="deadlock: the handler of Note"):
        await run(by_call, tmp_path, once, workers=1)
