"""A call that had failed runs again in the middle of a replay. Its tasks come as they happen."""

import asyncio
import time
from contextlib import suppress

import pytest

import aiompq
from aiompq import Job
from aiompq._boss.journal import replay
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import block_until, boom, until


def fail_and_then_tell(name, folder):
    if attempt(folder / name) == 1:
        block_until(folder / "may fail")
        boom()
    tell(f"from {name}")
    time.sleep(0.2)  # So both tells nearly always come before both values.
    return name


async def fail_both_at_once(folder):
    await until(lambda: (folder / "a").exists() and (folder / "b").exists())
    (folder / "may fail").touch()
    time.sleep(0.1)  # The boss then finds both failures in one poll.


@pytest.mark.parametrize("is_async", [False, True])
async def test_its_new_tells_keep_their_place_in_later_resumes(tmp_path, is_async):
    async def run():
        seen = []

        def handle(note):
            seen.append(note.value)

        async def handle_async(note):
            seen.append(note.value)

        async def call(name):
            job = Job(fail_and_then_tell, name, tmp_path)
            with suppress(ValueError):
                seen.append(await boss.call(job, journal=tmp_path / "j"))

        async with aiompq.open_boss(local_workers=2) as boss:
            boss.on(Note)(handle_async if is_async else handle)
            await asyncio.gather(call("a"), call("b"), fail_both_at_once(tmp_path))
        return seen

    assert await run() == []
    second = await run()
    assert sorted(second) == ["a", "b", "from a", "from b"]
    assert await run() == second


def fail_and_then_ask(folder):
    return boom() if attempt(folder / "runs") == 1 else ask(-5)


async def test_a_handler_that_waits_for_a_new_call_is_no_hang(tmp_path, monkeypatch, caplog):
    async def run():
        async with aiompq.open_boss(local_workers=2) as boss:

            @boss.on(Note)
            async def handle(note):
                return await boss.call(Job(abs, note.value), journal=tmp_path / "j")

            return await boss.call(Job(fail_and_then_ask, tmp_path), journal=tmp_path / "j")

    with pytest.raises(ValueError):
        await run()
    with monkeypatch.context() as patch:
        patch.setattr(replay, "_SECONDS_FOR_WORK", 0.3)
        assert await run() == 5
    assert "a handler has not ended" in caplog.text
    caplog.clear()
    assert await run() == 5
    assert "old order" not in caplog.text
    assert len((tmp_path / "runs").read_text()) == 2


def fail_and_then_take_long(folder):
    if attempt(folder / "runs") == 1:
        boom()
    for step in range(20):
        time.sleep(0.05)
        ask(step)
    return "mended"


async def test_it_may_take_any_time_while_its_handlers_end(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(replay, "_SECONDS_FOR_WORK", 0.3)

    async def run():
        seen = []

        async def call(job):
            with suppress(ValueError):
                seen.append(await boss.call(job, journal=tmp_path / "j"))

        async with aiompq.open_boss(local_workers=1) as boss:
            boss.on(Note)(lambda note: None)
            await asyncio.gather(call(Job(fail_and_then_take_long, tmp_path)), call(Job(abs, -1)))
        return seen

    assert await run() == [1]
    assert await run() == ["mended", 1]
    assert "old order" not in caplog.text
