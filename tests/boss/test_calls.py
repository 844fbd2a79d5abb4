"""Calls of a function that has been tiny so far, and so travels in batches."""

import threading
import time
from contextvars import ContextVar

import anyio
import numpy as np
import pytest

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
