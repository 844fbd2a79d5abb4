"""A call that had failed runs again in the middle of a replay. Its tasks come as they happen."""

import asyncio
import itertools
import time
from contextlib import suppress

import numpy as np
import pytest

import aiompq
from aiompq import Job
from aiompq._boss.journal import replay
from aiompq._boss.journal.file import read_counts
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


def ask_and_fail_for_one(number):
    ticket = ask("a ticket")
    return boom() if number == 1 else ticket


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("is_async", [False, True])
async def test_the_handlers_do_not_see_its_old_asks_twice(tmp_path, is_async, retries):
    async def run():
        seen = []

        def handle(note):
            seen.append(note.value)
            return len(seen)

        async def handle_async(note):
            await asyncio.sleep(0.001)
            return handle(note)

        async with aiompq.open_boss(local_workers=2) as boss:
            boss.on(Note)(handle_async if is_async else handle)
            for number in range(4):
                job = Job(ask_and_fail_for_one, number).options(retries=retries)
                with suppress(ValueError):
                    seen.append(await boss.call(job, journal=tmp_path / "j"))
        return seen

    first = await run()
    assert first.count("a ticket") == 4 + retries
    assert [await run(), await run()] == [first, first]


def ask_further_at_the_second_attempt(folder):
    replies = [ask("equal"), ask("equal"), ask({"a", "set"}), ask(np.ones(20_000))]
    with pytest.raises(KeyError):
        ask("refused")
    if attempt(folder / "runs") == 1:
        boom()
    return [*replies, ask("equal"), ask("new")]


async def test_it_gets_the_replies_of_the_replay_and_then_new_ones(tmp_path):
    async def run(first_reply):
        replies = itertools.count(first_reply)
        async with aiompq.open_boss(local_workers=1) as boss:

            @boss.on(Note)
            def handle(note):
                if isinstance(note.value, np.ndarray):
                    note.value[:] = 0
                elif note.value == "refused":
                    raise KeyError(note.value)
                return next(replies)

            job = Job(ask_further_at_the_second_attempt, tmp_path)
            return await boss.call(job, journal=tmp_path / "j"), next(replies)

    with pytest.raises(ValueError):
        await run(first_reply=0)
    assert await run(first_reply=10) == ([10, 11, 12, 13, 14, 15], 16)
    assert await run(first_reply=20) == ([10, 11, 12, 13, 14, 15], 26)


def fail_with_the_reply():
    reply = ask("a ticket")
    ask("may I go on?")
    raise ValueError(reply)


async def test_it_gets_the_replies_of_the_run_in_which_it_has_failed(tmp_path):
    async def run(is_broken_off):
        tickets = itertools.count()
        async with aiompq.open_boss(local_workers=1) as boss:

            @boss.on(Note)
            def handle(note):
                if note.value == "a ticket":
                    return next(tickets)
                if is_broken_off:
                    call.cancel()

            call = asyncio.create_task(boss.call(Job(fail_with_the_reply), journal=tmp_path / "j"))
            (outcome,) = await asyncio.gather(call, return_exceptions=True)
        return outcome.args

    await run(is_broken_off=True)
    assert await run(is_broken_off=False) == (1,)
    assert await run(is_broken_off=False) == (1,)


def ask_for_a_parameter(folder, number):
    parameter = ask("a parameter")
    if number == 1 and not (folder / "mended").exists():
        boom()
    return parameter, ask("another parameter")


async def test_a_warning_says_that_later_calls_get_other_replies_now(tmp_path, caplog):
    async def warnings():
        caplog.clear()
        parameters = itertools.count()
        async with aiompq.open_boss(local_workers=1) as boss:
            boss.on(Note)(lambda note: next(parameters))
            for number in range(3):
                with suppress(ValueError):
                    job = Job(ask_for_a_parameter, tmp_path, number)
                    await boss.call(job, journal=tmp_path / "j")
        return caplog.messages

    assert await warnings() == []
    assert await warnings() == []
    (tmp_path / "mended").touch()
    for _ in range(2):
        (warning,) = await warnings()
        assert "ask_for_a_parameter another reply" in warning


async def test_the_replies_that_count_are_those_that_its_last_run_has_had(tmp_path, caplog):
    async def run(reply):
        async with aiompq.open_boss(local_workers=1) as boss:
            boss.on(Note)(lambda note: reply)
            return await boss.call(Job(ask_for_a_parameter, tmp_path, 1), journal=tmp_path / "j")

    with pytest.raises(ValueError):
        await run("wrong")
    (tmp_path / "mended").touch()
    assert await run("right") == await run("right") == ("right", "right")
    assert caplog.messages == []
    assert await run("wrong") == ("right", "right")
    assert "another reply" in caplog.text


def borrow_a_file(mended):
    path = ask("lend")
    try:
        return path.read_text() if mended.exists() else boom()
    finally:
        ask("take back")


async def test_its_error_says_that_a_reply_may_be_stale_and_what_helps(tmp_path):
    def handle(note):
        path = tmp_path / "lent"
        if note.value == "lend":
            path.write_text("text")
            return path
        path.unlink()

    async def run(mended):
        async with aiompq.open_boss(local_workers=1) as boss:
            boss.on(Note)(handle)
            return await boss.call(Job(borrow_a_file, mended), journal=tmp_path / "j")

    with pytest.raises(ValueError) as first:
        await run(tmp_path / "mended")
    assert not hasattr(first.value, "__notes__")
    (tmp_path / "mended").touch()
    with pytest.raises(FileNotFoundError, match="change one of the job's arguments"):
        await run(tmp_path / "mended")
    assert await run(tmp_path) == "text"


async def test_one_that_is_not_made_again_still_counts_as_failed(tmp_path):
    async def counts_after(*texts):
        async with aiompq.open_boss(local_workers=1) as boss:
            for text in texts:
                with suppress(ValueError):
                    await boss.call(Job(int, text), journal=tmp_path / "j")
        counts = read_counts(tmp_path / "j")
        return counts.done, counts.pending, counts.failed

    assert await counts_after("x", "y") == (0, 0, 2)
    assert await counts_after("x", "1") == (1, 0, 2)
    assert sum(entry.error is not None for entry in aiompq.read_journal(tmp_path / "j")) == 2
