"""Calls of a function that has been tiny so far, and so travels in batches."""

import asyncio
import threading
import time
import types
from contextvars import ContextVar

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Job, SerializationError, current_worker
from tests.boss.test_errors import mine_if
from tests.scenarios import Pass, block_until, boom, echo, scenario


def tiny(kind=0, value=None):
    worker = current_worker()
    match kind:
        case 1:
            boom()
        case 2:
            worker.submit(Job(boom, "child"))
        case 3:
            return worker.ask(Pass(value))
        case 4:
            worker.tell(Pass(value))
        case 5:
            time.sleep(0.002)
        case 6:
            return mine_if(True)
        case 7:
            block_until(value)
    return value


async def after_many(boss, *args):
    for n in range(25):
        assert await boss.call(Job(tiny, 0, n)) == n
    return await boss.call(Job(tiny, *args))


@scenario
async def test_a_tiny_function_may_do_anything_next(boss):
    heard = []
    boss.on(Pass)(lambda task: heard.append(task.name) or "reply")
    for _ in range(2):
        with pytest.raises(ValueError, match="boom"):
            await after_many(boss, 1)
        with pytest.raises(ValueError, match="child"):
            await after_many(boss, 2)
        assert await after_many(boss, 3, "asked") == "reply"
        assert await after_many(boss, 4, "told") == "told"
        assert heard[-2:] == ["asked", "told"]
        assert await after_many(boss, 5, "slow") == "slow"
        for args in ([6], [0, threading.Lock()]):
            with pytest.raises(SerializationError):
                await after_many(boss, *args)
        assert (await after_many(boss, 0, np.ones(10**5))).sum() == 10**5
    assert (boss.info().queued, boss.info().busy) == (0, 0)


@scenario
async def test_a_tiny_function_that_blocks_can_be_cancelled(boss, tmp_path):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(after_many, boss, 7, tmp_path / "go")
        await anyio.sleep(0.2)
        tasks.cancel_scope.cancel()
    (tmp_path / "go").touch()
    assert await boss.map(echo, range(100)) == list(range(100))


@scenario
async def test_tiny_calls_leave_room_for_other_work(boss):
    async def call_for_ever():
        while True:
            await after_many(boss)

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(call_for_ever)
        for _ in range(10):
            assert await boss.map(time.sleep, [0.001]) == [None]
        tasks.cancel_scope.cancel()


@scenario
async def test_a_call_in_a_cancelled_scope_does_not_run(boss):
    boss.on(Pass)(lambda task: pytest.fail("it ran"))
    await after_many(boss)
    with anyio.CancelScope() as scope:
        scope.cancel()
        await boss.call(Job(tiny, 4))
    assert scope.cancelled_caught
    await after_many(boss)


@scenario
async def test_handlers_do_not_run_in_the_callers_context(boss):
    caller = ContextVar("caller", default=False)
    boss.on(Pass)(lambda task: caller.get())
    await after_many(boss)
    caller.set(True)
    assert [await after_many(boss, 3) for _ in range(5)] == [False] * 5


@scenario
async def test_concurrent_calls_travel_together_and_keep_their_own_fates(boss):
    outcomes, frames, send = {}, [], boss._engine.pool.send
    boss.on(Pass)(lambda task: task.name)

    async def call(n):
        with anyio.CancelScope() as scope:
            if n % 100 == 9:
                scope.deadline = anyio.current_time()
            try:
                outcomes[n] = await boss.call(Job(tiny, n % 100 if n % 100 < 5 else 0, n))
            except ValueError as error:
                outcomes[n] = str(error)

    await after_many(boss)
    boss._engine.pool.send = lambda rank, *messages: frames.append(rank) or send(rank, *messages)
    try:
        async with anyio.create_task_group() as tasks:
            for n in range(3000):
                tasks.start_soon(call, n)
    finally:
        del boss._engine.pool.send
    expected = {n: {1: "boom", 2: "child"}.get(n % 100, n) for n in range(3000)}
    assert {n: v for n, v in outcomes.items() if n % 100 != 9} == {
        n: v for n, v in expected.items() if n % 100 != 9
    }
    assert len(frames) < 1500


def append_to(shared_list):
    shared_list.append(0)
    return shared_list


@scenario
async def test_jobs_of_one_batch_share_nothing(boss):
    results = await boss.map(append_to, [[]] * 3000)
    assert (results, len(set(map(id, results)))) == ([[0]] * 3000, 3000)
    values = [(), ((1,), {}), "text", "\udc80", b"bytes", np.float64(2), np.uint64(2**64 - 1)]
    values += [
        np.ones((2, 3), "f4").T,
        np.arange(9)[::2],
        np.array(1j),
        np.zeros(0),
        np.ones(2, ">f8"),
    ]
    for sent, got in zip(values, await boss.map(echo, values), strict=True):
        assert (type(got), repr(got)) == (type(sent), repr(sent))
        assert not isinstance(got, np.ndarray) or got.flags.writeable


@scenario
async def test_the_clean_up_of_a_for_each_call_may_await_on_asyncio(boss):
    saved = []

    async def store(result):
        try:
            scope.cancel()
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=not boss._engine.loop.on_asyncio):
                await anyio.sleep(0.01)
            saved.append(result)

    with anyio.CancelScope() as scope:
        async with boss.queue([Job(echo, 1)]) as queue:
            await queue.for_each(store)
    assert saved == [1]


@scenario
async def test_for_each_calls_keep_their_context_to_themselves(boss):
    last, seen = ContextVar("last", default=None), []

    async def note(n):
        before = last.get()
        last.set(n)
        if n % 2:
            await anyio.sleep(0)
        seen.append((before, last.get() == n))

    async with boss.queue(Job(echo, n) for n in range(500)) as queue:
        await queue.for_each(note)
    assert seen == [(None, True)] * 500


async def test_a_call_takes_two_turns_of_the_loop():
    """One gives the job, and the other takes its value."""

    @types.coroutine
    def turns_of(coroutine):
        turns = 1
        for future in coroutine.__await__():
            turns += 1
            yield future
        return turns

    async def call(boss, number):
        return await turns_of(boss.call(Job(abs, number)))

    async with aiompq.open_boss() as boss:
        assert await asyncio.gather(*(call(boss, n) for n in range(100))) == [2] * 100
